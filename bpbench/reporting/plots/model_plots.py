"""The plots of one model's errors. None grows with the number of windows."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.arrays import TARGETS, Indices, Samples
from bpbench.errors import counted
from bpbench.leaderboard.board import Row
from bpbench.leaderboard.scored import pooled_predictions
from bpbench.metrics.error_stats import ErrorStats
from bpbench.metrics.grades import BHS_SHARES
from bpbench.metrics.scores import Scores, score_arrays
from bpbench.reporting.cells import number, plus_minus, span
from bpbench.reporting.plots.chart import (
    Axis,
    Bars,
    Chart,
    Density,
    Dots,
    Line,
    Mark,
    Range,
    segments,
)
from bpbench.reporting.plots.plotting import GREY, INK, ORANGE, RULE, TARGET_COLOURS
from bpbench.storage.runs import Predictions
from bpbench.storage.workspace import Workspace

_MOST_DOTS: Final = 1000
_CELLS: Final = 48
_TAIL_PERCENT: Final = 0.05
_RANGE_SAMPLE: Final = 200_000
_MOST_ERROR_MMHG: Final = 30
_TREND_SUBJECTS: Final = 4
_TREND_ROWS: Final = 36
_FEW_ROWS: Final = 10
_SUBJECTS_WITH_FEW_ROWS: Final = 20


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
    unit: str = "Windows"

    @property
    def error(self) -> Samples:
        return self.predicted - self.reference


def _stretches(predictions: Predictions) -> list[Indices]:
    """Return the first rows of subjects who are evenly spread through the list of ids.

    They are the same for every model. Subjects with few rows are passed over, and if all have few,
    as in a cuff study, more of them are shown.
    """
    counts = np.bincount(predictions.subject)
    usual = min(np.median(counts), _TREND_ROWS)
    longer = np.flatnonzero(counts >= usual)
    wanted = _TREND_SUBJECTS if usual >= _FEW_ROWS else _SUBJECTS_WITH_FEW_ROWS
    stretches = []
    for subject in longer[np.unique(np.linspace(0, len(longer) - 1, wanted).round().astype(int))]:
        rows = np.flatnonzero(predictions.subject == subject)
        stretches.append(rows[np.argsort(predictions.time_s[rows], kind="stable")][:_TREND_ROWS])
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
            f"{scores.unit.title()}s",
        )
        for column, target in enumerate(TARGETS)
    ]


def row_panels(workspace: Workspace, row: Row) -> list[Panel]:
    """Return the panels of a row's first training, with that training's own figures."""
    first, scores = pooled_predictions(workspace, row.replicates[0]), row.scores
    if len(row.replicates) > 1:
        scores = score_arrays(
            first.reference, first.predicted, first.subject, unit=scores.unit, brief=True
        )
    return panels(first, scores)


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


def _cloud(x: Samples, y: Samples, across: Range, up: Range, colour: str) -> Mark:
    """Give a dot for each window, or for many windows a smooth map of their density."""
    from scipy.ndimage import gaussian_filter

    if len(x) <= _MOST_DOTS:
        return Dots(x.clip(*across), y.clip(*up), colour, 2.6, alpha=0.45)
    cells = 2 * _CELLS
    counts = np.bincount(_cell(y, up, cells) * cells + _cell(x, across, cells), None, cells**2)
    density = gaussian_filter(counts.reshape(cells, cells).astype(float), 1.5)
    return Density(100 * density / density.max(), colour)


def histogram(panel: Panel) -> Chart:
    ends = _range(panel.error, holding=(-5, 5))
    shares = 100 * np.bincount(_cell(panel.error, ends), minlength=_CELLS) / len(panel.reference)
    up = Axis(f"{panel.unit} (%)", (0, shares.max() * 1.05))
    marks: list[Mark] = [Bars(shares, panel.colour), Line((0, 0), up.ends, INK, 0.7)]
    note = f"{plus_minus(panel.stats.md, panel.stats.sd)} over {panel.unit.lower()}"
    return Chart(Axis(f"{panel.name} error (mmHg)", ends), up, marks, note)


def bland_altman(panel: Panel) -> Chart:
    mean, limits = (panel.reference + panel.predicted) / 2, panel.stats.limits_of_agreement
    across, up = _range(mean), _range(panel.error, holding=limits)

    def levels(*mmhg: float, colour: str = INK, **style: Any) -> Line:
        return segments([(across, (level, level)) for level in mmhg], colour, **style)

    marks = [
        _cloud(mean, panel.error, across, up, panel.colour),
        levels(-15, -10, -5, 5, 10, 15, colour=GREY, width_pt=0.6, dashes=":"),
        levels(*limits, width_pt=0.8, dashes="--"),
        levels(panel.stats.md, width_pt=0.8),
    ]
    note = f"mean {number(panel.stats.md, signed=True)}, limits {span(limits, signed=True)}"
    x = Axis(f"Mean of the two {panel.name}s (mmHg)", across)
    return Chart(x, Axis("Error (mmHg)", up), marks, note)


def scatter(panel: Panel) -> Chart:
    ends, note = _range(panel.reference, panel.predicted), ""
    marks = [
        _cloud(panel.reference, panel.predicted, ends, ends, panel.colour),
        Line(ends, ends, INK, 0.7, "--"),
    ]
    if np.isfinite(panel.stats.r):
        slope = panel.stats.r * panel.predicted.std() / panel.reference.std()
        fitted = panel.predicted.mean() + slope * (np.array(ends) - panel.reference.mean())
        marks.append(Line(ends, fitted, ORANGE))
        note = f"r = {number(panel.stats.r, 2)}, fitted slope {number(slope, 2)}"
    x = Axis(f"Reference {panel.name} (mmHg)", ends)
    return Chart(x, Axis("Predicted (mmHg)", ends), marks, note)


def cumulative(panel: Panel) -> Chart:
    steps = 2 * _MOST_ERROR_MMHG
    step = np.ceil(np.abs(panel.error).clip(0, _MOST_ERROR_MMHG + 1) * 2).astype(np.int64)
    within = 100 * np.bincount(step, minlength=steps + 1).cumsum()[: steps + 1] / len(step)
    grades = np.ravel([(*shares, np.nan) for shares in BHS_SHARES.values()])
    marks = [
        Line((5, 10, 15, np.nan) * len(BHS_SHARES), grades, GREY, 0.9, ":"),
        Line(np.arange(steps + 1) / 2, within, panel.colour, 1.6),
    ]
    ticks = {float(mmhg): str(mmhg) for mmhg in (0, 5, 10, 15, _MOST_ERROR_MMHG)}
    x = Axis(f"Absolute {panel.name} error (mmHg)", (0, _MOST_ERROR_MMHG), ticks)
    return Chart(x, Axis(f"{panel.unit} within (%)", (0, 102)), marks, "dotted: BHS grades A to C")


def trend(panel: Panel) -> Chart:
    """Set subjects side by side, with their rows evenly spaced, so that no gap empties the plot."""
    stretches, rows = panel.stretches, np.concatenate(panel.stretches)
    x = np.concatenate(
        [at + 0.05 + 0.9 * (np.arange(len(s)) + 0.5) / len(s) for at, s in enumerate(stretches)]
    )
    breaks = np.cumsum([len(stretch) for stretch in stretches])[:-1]
    up = _range(panel.reference[rows], panel.predicted[rows])
    marks: list[Mark] = [segments([((at, at), up) for at in range(1, len(stretches))], RULE)]
    for name, values, colour in (
        ("predicted", panel.predicted[rows], ORANGE),
        ("reference", panel.reference[rows], INK),
    ):
        line = (np.insert(points, breaks, np.nan) for points in (x, values))
        marks.append(Line(next(line), next(line), colour, 0.9, label=name))
        if min(map(len, stretches)) < _FEW_ROWS:
            marks.append(Dots(x, values, colour, 3))
    label = f"First {panel.unit.lower()} of {counted(len(stretches), 'subject')}"
    return Chart(Axis(label, (0, len(stretches)), {}), Axis(f"{panel.name} (mmHg)", up), marks)


def learning(history: list[dict[str, Any]]) -> Chart | None:
    """Return None unless the history has a curve. A user's model may keep one of any kind."""
    history = [row for row in history if {"examples", "loss"} <= row.keys()]
    if len(history) < 2:
        return None
    networks, marks = dict.fromkeys(row.get("network", "") for row in history), []
    for network, colour in zip(networks, cycle(TARGET_COLOURS.values())):
        for key, name in (("loss", "training"), ("validation_loss", "validation")):
            checks = [row for row in history if row.get("network", "") == network and key in row]
            x, y = (np.array([row[k] for row in checks], float) for k in ("examples", key))
            label = f"{network} {name}" if len(networks) > 1 else name
            if checks:
                marks.append(Line(x, y, colour, 1.2, "-" if key == "loss" else "--", label))
    x, y = (np.nan_to_num(np.hstack([getattr(m, a) for m in marks]), posinf=0) for a in "xy")
    across = Axis("Examples seen", (0, 1.04 * x.max() or 1))
    return Chart(across, Axis("Loss", (y.min(initial=0), 1.05 * y.max(initial=0) or 1)), marks)


PLOTS: Final[dict[str, tuple[str, Callable[[Panel], Chart]]]] = {
    "histogram": ("Error histogram", histogram),
    "bland-altman": ("Bland–Altman", bland_altman),
    "scatter": ("Predicted against reference", scatter),
    "cumulative": ("Cumulative error", cumulative),
    "trend": ("Trend", trend),
}
"""By the name of its file: a plot's title, and how to make it for one pressure."""
