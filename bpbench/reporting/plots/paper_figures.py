"""A paper's figures, drawn from a reproduction. Each has a row for each of our columns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Final

import numpy as np

from bpbench.arrays import TARGETS, WINDOW_S, Indices
from bpbench.evaluation.example_sources import open_source
from bpbench.evaluation.examples import part_examples
from bpbench.models.publication import Exhibit
from bpbench.reporting.plots.chart import draw, key_above
from bpbench.reporting.plots.model_plots import PLOTS, Panel, learning, panels
from bpbench.reporting.plots.plotting import BLUE, GREY, INK, ORANGE, new_figure
from bpbench.reproduction.columns import Column
from bpbench.reproduction.stage import Reproduction, Study
from bpbench.splitting.assignment import Part
from bpbench.text.escape import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HEADINGS: Final = {
    "reported": "As reported",
    "reproduced": "As reproduced",
    "shuffled": "If shuffled",
    "unseen": "On unseen subjects",
}
_SIDES: Final = {"training": BLUE, "test": ORANGE}
_TREND_SEGMENTS: Final = 1_800

Row = tuple[str, list[Callable[["Axes"], None]]]
"""A heading, and what to draw in each panel below it."""


@dataclass(frozen=True)
class _Shown:
    name: str
    column: Column
    panels: list[Panel]


def _shown(reproduction: Reproduction, study: Study) -> list[_Shown]:
    """A run that stands in two columns is drawn once."""
    count = max(len(reproduction.request.entry.targets), 3 * bool(study.reported.map))
    distinct: dict[str, _Shown] = {}
    for name, column in study.columns.items():
        unit = "Segments" if column.runs[0].protocol != "calibrated" else "Windows"
        targets = [replace(each, unit=unit) for each in panels(column.predictions, column.scores)]
        leaks = " (leaks)" if column.runs[0].protocol == "random" else ""
        title = f"{HEADINGS[name]}: protocol {column.runs[0].protocol}{leaks}"
        distinct.setdefault(column.runs[0].split, _Shown(title, column, targets[:count]))
    return list(distinct.values())


def _plots(plot: str, kind: Exhibit | None, reproduction: Reproduction) -> list[Row]:
    studies = (
        [study for study in reproduction.studies if study.kind == kind]
        if kind
        else [reproduction.main]
    )
    return [
        (
            f"{study.title}. {shown.name}" if len(studies) > 1 else shown.name,
            [partial(draw, chart=PLOTS[plot][1](panel)) for panel in shown.panels],
        )
        for study in studies
        for shown in _shown(reproduction, study)
    ]


def _bars(axes: "Axes", values: list[np.ndarray], across: str, up: str, stacked: bool) -> None:
    bins = 30 if stacked else 10
    axes.hist(values, bins, stacked=stacked, color=list(_SIDES.values()), label=list(_SIDES))
    axes.set(xlabel=across, ylabel=up)
    key_above(axes)


def _durations(reproduction: Reproduction) -> list[Row]:
    def bars(axes: "Axes", column: Column) -> None:
        side = column.split.training(0)
        windows = np.zeros((len(side.dataset.subjects), len(Part)), int)
        for shard_windows, parts in side.shards():
            np.add.at(windows, (side.timeline.subject_of(shard_windows.key), parts), 1)
        each = (windows[:, Part.TRAIN] + windows[:, Part.VALIDATION], windows[:, Part.TEST])
        minutes = [np.log10(count[count > 0] * WINDOW_S / 60) for count in each]
        _bars(axes, minutes, "A subject's signal (min)", "Subjects", stacked=False)
        axes.xaxis.set_major_formatter(lambda power, _: f"{10**power:.3g}")
        axes.locator_params(axis="x", integer=True)

    return [
        (s.name, [partial(bars, column=s.column)]) for s in _shown(reproduction, reproduction.main)
    ]


def _pressures(reproduction: Reproduction) -> list[Row]:
    rows = []
    for shown in _shown(reproduction, reproduction.main):
        side = shown.column.split.training(0)
        source = open_source(side.dataset, reproduction.request.entry.input)
        parts = part_examples(source, side, [Part.TRAIN, Part.VALIDATION])
        trained = np.concatenate([labels for part in parts for labels in part.labels()])
        mixes = {"SBP": (1, 0, 0), "DBP": (0, 1, 0), "Pulse pressure": (1, -1, 0)}
        labels = (trained, shown.column.predictions.reference)
        bars = partial(_bars, up="Segments", stacked=True)
        row: list[Callable[[Axes], None]] = [
            partial(bars, values=[each @ mix for each in labels], across=f"{name} (mmHg)")
            for name, mix in mixes.items()
        ]
        rows.append((shown.name, row))
    return rows


def _trend(axes: "Axes", column: Column, rows: Indices, at: int) -> None:
    predictions = column.predictions
    # Segments carry their window's time, so those of one window are spread across it.
    time_s = predictions.time_s[rows]
    first, stop = (time_s.searchsorted(time_s, side) for side in ("left", "right"))
    time_s = time_s - time_s[0] + WINDOW_S * (np.arange(len(rows)) - first) / (stop - first)
    for name, values, colour in (
        ("reference", predictions.reference, INK),
        ("predicted", predictions.predicted, ORANGE),
    ):
        axes.plot(time_s / 60, values[rows, at], ".-", color=colour, lw=0.6, ms=2, label=name)
    axes.set(xlabel="Time (min)", ylabel=f"{TARGETS[at].upper()} (mmHg)")
    key_above(axes)


def _trends(reproduction: Reproduction) -> list[Row]:
    """Subjects are chosen by their reference and their length, never by the model's error."""
    rows: list[Row] = []
    for shown in _shown(reproduction, reproduction.main):
        predictions = shown.column.predictions
        each = {
            name: np.flatnonzero(predictions.subject == number)[:_TREND_SEGMENTS]
            for number, name in enumerate(predictions.subjects)
        }
        usual = np.median([len(own_rows) for own_rows in each.values()])
        regular = [
            name for name in each if name not in reproduction.af and len(each[name]) >= usual
        ]
        regular.sort(key=lambda name: predictions.reference[each[name], 0].std())
        af = sorted(each.keys() & set(reproduction.af), key=lambda name: (-len(each[name]), name))
        rhythm = "irregular rhythm" if reproduction.request.af is None else "atrial fibrillation"
        for kind, names in (("stable", regular), ("variable", regular[:0:-1]), (rhythm, af)):
            for name in names[:1]:
                order = each[name][np.argsort(predictions.time_s[each[name]], kind="stable")]
                trend = partial(_trend, column=shown.column, rows=order)
                title = f"{shown.name}. {kind.capitalize()}: {name}"
                rows.append((title, [partial(trend, at=at) for at in range(len(shown.panels))]))
    return rows


def _learning(reproduction: Reproduction) -> list[Row]:
    return [
        (shown.name, [partial(draw, chart=chart)])
        for shown in _shown(reproduction, reproduction.main)
        if (chart := learning(shown.column.history))
    ]


_FIGURES: Final[dict[str, tuple[str, Callable[[Reproduction], list[Row]]]]] = {
    "durations": ("Subjects by the length of their signal", _durations),
    "pressures": ("Pressures in training and test", _pressures),
    "histogram": ("Error histograms", partial(_plots, "histogram", None)),
    "bland-altman": ("Bland–Altman plots", partial(_plots, "bland-altman", None)),
    "scatter": ("Predicted against reference", partial(_plots, "scatter", None)),
    "cumulative": ("Cumulative error", partial(_plots, "cumulative", None)),
    "af-scatter": ("The atrial-fibrillation study", partial(_plots, "scatter", "af")),
    "calibration-scatter": (
        "Without and with calibration",
        partial(_plots, "scatter", "calibration"),
    ),
    "trends": ("Trends of single subjects", _trends),
    "learning": ("Learning curves", _learning),
}


def paper_figures(reproduction: Reproduction) -> Iterator[tuple[str, str, "Figure"]]:
    """Each figure's file name, its title, and itself, which lasts until the next is asked for."""
    entry, dataset = reproduction.request.entry, reproduction.request.dataset
    flags = {
        "simulated data": dataset.simulated,
        "subjects guessed": dataset.subjects_guessed,
        "training stopped early": any(
            r.cut_short for c in reproduction.main.columns.values() for r in c.runs
        ),
    }
    about = [f"{entry.name} on {dataset.db}", *(flag for flag, holds in flags.items() if holds)]
    for name, where in (*entry.paper.exhibits.items(), ("learning", "")):
        if name in _FIGURES and (rows := _FIGURES[name][1](reproduction)):
            across = len(rows[0][1])
            with new_figure(max(3.5 * across, 5), 2.6 * len(rows) + 0.2) as figure:
                strips = figure.subfigures(len(rows), 1, squeeze=False)[:, 0]
                for strip, (heading, draws) in zip(strips, rows, strict=True):
                    strip.suptitle(one_line(heading), x=0.01, ha="left", size=9.5, weight="bold")
                    for axes, fill in zip(
                        strip.subplots(1, across, squeeze=False)[0], draws, strict=True
                    ):
                        fill(axes)
                figure.supxlabel(", ".join(about), x=0.99, ha="right", size=8, color=GREY)
                yield name, _FIGURES[name][0] + (f" ({where})" if where else ""), figure
