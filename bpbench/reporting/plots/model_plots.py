"""The plots of one model's errors. None grows with the number of windows."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import TARGETS, Indices, Samples
from bpbench.errors import counted
from bpbench.metrics.error_stats import ErrorStats
from bpbench.metrics.grades import BHS_SHARES
from bpbench.metrics.scores import Scores
from bpbench.reporting.cells import number
from bpbench.reporting.plots.plotting import GREY, INK, ORANGE, RULE, TARGET_COLOURS
from bpbench.storage.runs import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS: Final = 1000
_CELLS: Final = 48
_TAIL_PERCENT: Final = 0.05
_RANGE_SAMPLE: Final = 200_000
_MOST_ERROR_MMHG: Final = 30
_TREND_SUBJECTS: Final = 6
_TREND_MIN: Final = 5
_FAINTEST_PERCENT: Final = 0.3
_BACKED: Final = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}

Range = tuple[float, float]


@dataclass(frozen=True)
class Panel:
    """What the plots of one pressure show."""

    name: str
    colour: str
    stats: ErrorStats
    reference: Samples
    predicted: Samples
    stretches: list[Indices]
    """The rows that the trend shows, by subject."""
    time_s: NDArray[np.float64]
    unit: str = "Windows"
    for_paper: bool = False
    """There is room for a colour bar, and for the lines' names."""

    @property
    def error(self) -> Samples:
        return self.predicted - self.reference


def _stretches(predictions: Predictions) -> list[Indices]:
    """Subjects evenly spread through the list of ids, so the same for every model."""
    last = len(predictions.subjects) - 1
    stretches = []
    for subject in np.unique(np.linspace(0, last, _TREND_SUBJECTS).round()):
        rows = np.flatnonzero(predictions.subject == subject)
        rows = rows[np.argsort(predictions.time_s[rows], kind="stable")]
        stretches.append(
            rows[predictions.time_s[rows] < predictions.time_s[rows[0]] + 60 * _TREND_MIN]
        )
    return stretches


def panels(predictions: Predictions, scores: Scores) -> list[Panel]:
    stretches = _stretches(predictions)
    return [
        Panel(
            target.upper(),
            TARGET_COLOURS[target],
            scores.stats[target],
            predictions.reference[:, column],
            predictions.predicted[:, column],
            stretches,
            predictions.time_s,
            f"{scores.unit.title()}s",
        )
        for column, target in enumerate(TARGETS)
    ]


def _range(*arrays: NDArray[Any], holding: tuple[float, ...] = ()) -> Range:
    """All but the furthest values, which the plots draw at their edges."""
    ends = [float(value) for value in holding if np.isfinite(value)]
    for values in arrays:
        sample = values[:: len(values) // _RANGE_SAMPLE + 1].astype(np.float64)
        ends += np.percentile(sample, [_TAIL_PERCENT, 100 - _TAIL_PERCENT]).tolist()
    margin = max((max(ends) - min(ends)) * 0.08, max(map(abs, ends)) * 1e-3, 1.0)
    return min(ends) - margin, max(ends) + margin


def _cell(values: NDArray[Any], ends: Range, cells: int = _CELLS) -> Indices:
    place = (values - ends[0]) * (cells / (ends[1] - ends[0]))
    return place.clip(0, cells - 1).astype(np.int64)


def _cloud(axes: "Axes", x: Samples, y: Samples, across: Range, up: Range, panel: Panel) -> None:
    """A dot for each window, or a smooth map of their density on a log scale."""
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_rgba
    from scipy.ndimage import gaussian_filter

    if len(x) <= _MOST_DOTS:
        style: Any = {"color": panel.colour, "alpha": 0.45, "markersize": 2.6, "markeredgewidth": 0}
        axes.plot(x.clip(*across), y.clip(*up), "o", **style)
    else:
        cells = 2 * _CELLS
        counts = np.bincount(_cell(y, up, cells) * cells + _cell(x, across, cells), None, cells**2)
        density = gaussian_filter(counts.reshape(cells, cells).astype(float), 1.5)
        shades = [to_rgba(panel.colour, 0), to_rgba(panel.colour, 0.8), to_rgba(INK)]
        image = axes.imshow(
            (100 * density / density.max()).clip(_FAINTEST_PERCENT),
            LinearSegmentedColormap.from_list("", shades, 24),
            LogNorm(_FAINTEST_PERCENT, 100),
            origin="lower",
            extent=(*across, *up),
            aspect="auto",
            interpolation="bilinear",
        )
        if panel.for_paper:
            place, ticks = axes.inset_axes((1.02, 0, 0.035, 1)), [1, 10, 100]
            bar = axes.figure.colorbar(image, place, ticks=ticks, format="%g")
            bar.set_label("Density (% of its peak)", size=7, labelpad=0)
            bar.ax.tick_params(which="both", labelsize=7, length=0, pad=1.5)
            bar.ax.spines[:].set_visible(False)
    axes.set(xlim=across, ylim=up)


def _corner(axes: "Axes", text: str) -> None:
    axes.text(0.03, 0.99, text, transform=axes.transAxes, va="top", size=8, bbox=_BACKED)


def histogram(axes: "Axes", panel: Panel) -> None:
    ends, stats = _range(panel.error, holding=(-5, 5)), panel.stats
    shares = 100 * np.bincount(_cell(panel.error, ends), minlength=_CELLS) / len(panel.reference)
    axes.stairs(shares, np.linspace(*ends, _CELLS + 1), fill=True, color=panel.colour, alpha=0.85)
    axes.axvline(0, 0, 0.87, color=INK, linewidth=0.7)
    axes.set(xlim=ends, ylim=(0, shares.max() * 1.18))
    axes.set(xlabel=f"{panel.name} error (mmHg)", ylabel=f"{panel.unit} (%)")
    _corner(axes, f"{number(stats.md, signed=True)} ± {number(stats.sd)}")


def bland_altman(axes: "Axes", panel: Panel) -> None:
    mean, (low, high) = (panel.reference + panel.predicted) / 2, panel.stats.limits_of_agreement
    up = _range(panel.error, holding=(low, high + (high - low) / 12))
    _cloud(axes, mean, panel.error, _range(mean), up, panel)
    for mmhg in (-15, -10, -5, 5, 10, 15):
        axes.axhline(mmhg, color=GREY, linestyle=":", linewidth=0.6)
    for name, level in (("−1.96 SD", low), ("mean", panel.stats.md), ("+1.96 SD", high)):
        if np.isfinite(level):
            axes.axhline(level, color=INK, linestyle="-" if name == "mean" else "--", linewidth=0.8)
            place = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
            style: Any = place | {"ha": "right", "size": 8, "bbox": _BACKED}
            text = (f"{name}: " if panel.for_paper else "") + number(level, signed=True)
            axes.annotate(text, (1, level), (0, 3.5), **style)
    axes.set(xlabel=f"Mean of the two {panel.name}s (mmHg)", ylabel="Error (mmHg)")


def scatter(axes: "Axes", panel: Panel) -> None:
    ends = _range(panel.reference, panel.predicted)
    _cloud(axes, panel.reference, panel.predicted, ends, ends, panel)
    axes.plot(ends, ends, "--", color=INK, linewidth=0.7, label="identity")
    if np.isfinite(panel.stats.r):
        slope = panel.stats.r * panel.predicted.std() / panel.reference.std()
        fitted = panel.predicted.mean() + slope * (np.array(ends) - panel.reference.mean())
        axes.plot(ends, fitted, color=ORANGE, linewidth=1, label=f"fit, slope {slope:.2f}")
    if panel.for_paper:
        axes.legend(loc="lower right", fontsize=7, handlelength=1.4, borderaxespad=0.2)
    axes.set(xlabel=f"Reference {panel.name} (mmHg)", ylabel="Predicted (mmHg)")
    _corner(axes, f"r = {number(panel.stats.r, 2)}" if np.isfinite(panel.stats.r) else "")


def cumulative(axes: "Axes", panel: Panel) -> None:
    steps = 4 * _MOST_ERROR_MMHG
    step = np.ceil(np.abs(panel.error).clip(0, _MOST_ERROR_MMHG + 1) * 4).astype(np.int64)
    within = 100 * np.bincount(step, minlength=steps + 1).cumsum()[: steps + 1] / len(step)
    for grade, shares in BHS_SHARES.items():
        axes.plot((5, 10, 15), shares, ":o", color=GREY, markersize=2, linewidth=0.7)
        axes.text(3.6, shares[0], grade, color=GREY, size=7, ha="right", va="center")
    axes.plot(np.arange(steps + 1) / 4, within, color=panel.colour, linewidth=1.6)
    axes.set(xlim=(0, _MOST_ERROR_MMHG), ylim=(0, 102), xticks=(0, 5, 10, 15, _MOST_ERROR_MMHG))
    axes.set(xlabel=f"Absolute {panel.name} error (mmHg)", ylabel=f"{panel.unit} within (%)")
    grade = f"BHS {panel.stats.bhs}" if panel.stats.bhs else ""
    axes.text(0.97, 0.05, grade, transform=axes.transAxes, ha="right", size=8)


def trend(axes: "Axes", panel: Panel) -> None:
    """Subjects side by side, each on a time axis of its own."""
    rows, slot_min = np.concatenate(panel.stretches), 1.08 * _TREND_MIN
    breaks = np.cumsum([len(stretch) for stretch in panel.stretches])[:-1]
    starts = slot_min * np.arange(len(panel.stretches))
    each = zip(starts, panel.stretches, strict=True)
    minutes = np.concatenate(
        [at + (panel.time_s[stretch] - panel.time_s[stretch[0]]) / 60 for at, stretch in each]
    )
    for name, values, colour in (
        ("predicted", panel.predicted, ORANGE),
        ("reference", panel.reference, INK),
    ):
        line = (np.insert(points, breaks, np.nan) for points in (minutes, values[rows]))
        marker = "." if min(map(len, panel.stretches)) == 1 else ""
        axes.plot(*line, color=colour, linewidth=0.9, marker=marker, markersize=2, label=name)
    for start in starts[1:]:
        axes.axvline(start - (slot_min - _TREND_MIN) / 2, color=RULE, linewidth=1, zorder=0)
    low, high = _range(panel.reference[rows], panel.predicted[rows])
    axes.set(ylim=(low, high + (high - low) * 0.14), ylabel=f"{panel.name} (mmHg)")
    axes.set_xticks(np.add.outer(starts, [0, 2, 4]).ravel(), ["0", "2", "4"] * len(starts))
    axes.set_xlim(-0.2, slot_min * len(starts) - 0.2)
    axes.set_xlabel(f"Minutes into the test, for {counted(len(starts), 'subject')}")
    axes.legend(loc="upper left", ncols=2, fontsize=8, borderpad=0, handlelength=1, columnspacing=1)


def learning(axes: "Axes", history: list[dict[str, Any]]) -> None:
    networks = dict.fromkeys(row.get("network", "") for row in history)
    for network, colour in zip(networks, cycle(TARGET_COLOURS.values())):
        for key, name, style in (
            ("loss", "training", "-"),
            ("validation_loss", "validation", "o--"),
        ):
            checks = [row for row in history if row.get("network", "") == network and key in row]
            points = ([row[column] for row in checks] for column in ("examples", key))
            label = f"{network} {name}" if len(networks) > 1 else name
            axes.plot(*points, style, color=colour, markersize=3, label=label)
    axes.set(xlabel="Examples seen", ylabel="Loss", ylim=(0, None))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(fontsize=8, ncols=len(networks))


PLOTS: Final[dict[str, tuple[str, Callable[..., None]]]] = {
    "histogram": ("Error histogram", histogram),
    "bland-altman": ("Bland–Altman", bland_altman),
    "scatter": ("Predicted against reference", scatter),
    "cumulative": ("Cumulative error", cumulative),
    "trend": ("Trend", trend),
}
"""By the name of its file: a plot's title, and how to draw it for one pressure."""
