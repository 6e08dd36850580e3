"""The plots and pages of `inspect`."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bpbench.arrays import FS_HZ, TARGETS, WINDOW_S, WINDOW_SAMPLES
from bpbench.curation.checks import REASONS
from bpbench.curation.drop_report import drop_report_content, flow_rows, record_outcomes
from bpbench.curation.explain import SHOWN_EACH_SIDE, ExplainedWindow, Finding, explain_stored
from bpbench.curation.summary import EDGES, JUMP_S, DatasetSummary, Spread
from bpbench.leaderboard.board import Board
from bpbench.leaderboard.one_window import WindowPrediction
from bpbench.reporting import notes
from bpbench.reporting.cells import TextTable, duration, number
from bpbench.reporting.pages import render_page
from bpbench.reporting.plots.plotting import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RULE,
    data_uri,
    new_figure,
    save_figure,
)
from bpbench.storage.datasets import Dataset
from bpbench.storage.windows import key_record, key_start_s

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

_TRACES = {"ecg": ("ECG", INK), "ppg": ("PPG", BLUE), "abp": ("ABP (mmHg)", ORANGE)}
_AXES = {
    "sbp": "SBP (mmHg)",
    "dbp": "DBP (mmHg)",
    "map": "MAP (mmHg)",
    "hr_bpm": "Heart rate (beats a minute)",
    "pat_s": "Pulse arrival time (s)",
    "irregularity": "Rhythm irregularity",
}
_MODEL_COLOURS = (BLUE, PURPLE, GREEN, INK)
_UNSCORED = {
    None: "curation dropped this window, so it is in no part of the split",
    "gap": "this window is in the gap that the split leaves untested",
    "unused": "this window is unused by the split",
}
_MOST_NAMED_SUBJECTS = 40
_MOST_ROWS = 500
_WINDOWS_AN_HOUR = 3600 / WINDOW_S


def _draw_window(column: Sequence[Any], window: ExplainedWindow, shown_s: float) -> None:
    lead = SHOWN_EACH_SIDE * WINDOW_SAMPLES
    time_s = window.start_s + (np.arange(len(window.signals["ppg"])) - lead) / FS_HZ
    limits = window.start_s - shown_s, window.start_s + WINDOW_S + shown_s
    inside = (time_s >= limits[0]) & (time_s <= limits[1])
    for axes, (role, signal) in zip(column, window.signals.items(), strict=True):
        label, colour = _TRACES[role]
        beats = window.beats[role][inside[window.beats[role]]]
        axes.axvspan(limits[0], window.start_s, color=RULE, linewidth=0)
        axes.axvspan(window.start_s + WINDOW_S, limits[1], color=RULE, linewidth=0)
        axes.plot(time_s[inside], signal[inside], color=colour, linewidth=0.8)
        axes.plot(time_s[beats], signal[beats], "o", color=GREEN, markersize=3)
        axes.set(xlim=limits, ylabel=label)
        axes.ticklabel_format(useOffset=False, style="plain")
        if role != "abp":
            axes.set(yticks=[])
        if axes is not column[-1]:
            axes.set(xticks=[])


def draw_windows(
    figure: "Figure | SubFigure", windows: Sequence[ExplainedWindow], columns: int, shown_s: float
) -> None:
    """Windows side by side, each with `shown_s` of its surroundings shaded."""
    grid = figure.subplots(len(windows[0].signals), columns, squeeze=False)
    for column, window in zip(grid.T, windows, strict=False):
        _draw_window(column, window, shown_s)
        column[0].set_title(f"{window.record[-44:]} at {window.start_s} s")
    for axes in grid[:, len(windows) :].flat:
        axes.set_visible(False)


def _draw_pressures(axes: Any, bars: Sequence[tuple[str, Any, str]]) -> None:
    """Draw each named pressure as a bar from its DBP to its SBP."""
    for place, (_, (sbp, dbp, _), colour) in enumerate(bars):
        axes.bar(place, sbp - dbp, 0.5, dbp, color=colour)
        for value, offset, side in ((sbp, 2, "bottom"), (dbp, -3, "top")):
            where = {"textcoords": "offset points", "ha": "center", "va": side}
            axes.annotate(f"{value:.0f}", (place, value), (0, offset), **where)
    names = [name[:32] for name, *_ in bars]
    axes.set_xticks(range(len(bars)), names, rotation=30, ha="right", rotation_mode="anchor")
    axes.use_sticky_edges = False
    axes.set(ylabel="mmHg", title="SBP and DBP", xmargin=0.15, ymargin=0.12)


def draw_place(
    figure: "Figure", window: ExplainedWindow, predictions: Sequence[WindowPrediction]
) -> None:
    """Draw one window, with the models' predictions beside it and across its arterial line."""
    if not (scored := [each for each in predictions if each.predicted is not None]):
        draw_windows(figure, [window], 1, WINDOW_S)
        return
    panels: Any = figure.subfigures(1, 2, width_ratios=(8, 1.6 + 0.4 * len(scored)))
    left, right = panels
    draw_windows(left, [window], 1, WINDOW_S)
    bars: list[tuple[str, Any, str]] = [
        (each.model if each.answered else f"{each.model} (no answer)", each.predicted, colour)
        for each, colour in zip(scored, cycle(_MODEL_COLOURS))
    ]
    for _, pressures, colour in bars if "abp" in window.signals else ():
        span_s = window.start_s, window.start_s + WINDOW_S
        left.axes[-1].hlines(pressures[:2], *span_s, colour, "dashed", linewidth=1)
    known = [
        ("reference", scored[0].reference, ORANGE),
        ("calibration", scored[0].calibration, GREY),
    ]
    _draw_pressures(right.subplots(), [*(bar for bar in known if bar[1] is not None), *bars])


def draw_spreads(figure: "Figure", spreads: dict[str, Spread]) -> None:
    for axes, (name, spread) in zip(figure.subplots(2, 3).flat, spreads.items(), strict=True):
        edges, used = EDGES[name], np.flatnonzero(spread.counts)
        if not len(used):
            axes.set_visible(False)
            continue
        axes.stairs(spread.counts, edges, fill=True, color=BLUE)
        digits = 2 if edges[-1] < 10 else 1
        title = f"mean {spread.mean:.{digits}f}, SD {spread.sd:.{digits}f}"
        axes.set(xlabel=_AXES[name], ylabel="Windows", title=title)
        axes.set_xlim(edges[max(used[0] - 2, 0)], edges[min(used[-1] + 3, len(edges) - 1)])


def draw_subject_hours(figure: "Figure", hours: dict[str, float]) -> None:
    ranked = sorted(hours.items(), key=lambda item: -item[1])
    axes, values = figure.subplots(), [value for _, value in ranked]
    if len(ranked) <= _MOST_NAMED_SUBJECTS:
        axes.bar(range(len(ranked)), values, color=BLUE)
        names = [name[-24:] for name, _ in ranked]
        axes.set_xticks(range(len(ranked)), names, rotation=60, ha="right", fontsize=7)
    else:
        axes.stairs(values, fill=True, color=BLUE)
        axes.set_xlabel("Subjects, from the most kept to the least")
    axes.set_ylabel("Hours kept")


def draw_flow(figure: "Figure", total_h: float, dropped_h: dict[str, float]) -> None:
    """From the hours read, through each reason in the order of the checks, to the hours kept."""
    lost = np.array(list(dropped_h.values()))
    left = total_h - np.cumsum(lost)
    widths = [total_h, *lost, total_h - lost.sum()]
    axes = figure.subplots()
    colours = [GREY, *[ORANGE] * len(lost), GREEN]
    bars = axes.barh(
        ["read", *(REASONS[name] for name in dropped_h), "kept"],
        widths,
        left=[0, *left, 0],
        color=colours,
    )
    axes.bar_label(bars, [f"{w:,.2f} h ({w / total_h:.1%})" for w in widths], padding=4)
    axes.set(xlabel="Hours", xlim=(0, 1.35 * total_h), ylim=(len(widths) - 0.4, -0.6))


def _image(height_in: float, draw: Callable[..., None], *values: Any) -> str:
    with new_figure(11, height_in) as figure:
        draw(figure, *values)
        return data_uri(figure)


def allowed(finding: Finding) -> str:
    low, high = finding.test.bounds
    if low is None:
        return "any value" if high is None else f"at most {high:g}"
    return f"at least {low:g}" if high is None else f"{low:g} to {high:g}"


def failure(finding: Finding) -> str:
    """With the recipe's key, which is what a user can change."""
    test = finding.test
    return f"{test.measure} is {finding.value:g}; {test.check.key} requires {allowed(finding)}"


def verdict(window: ExplainedWindow) -> str:
    """Why a window was kept or dropped, in one sentence."""
    if window.reason == "kept" and "sbp" not in window.measures:
        return f"kept: it is usable, at {window.measures['hr_bpm']:.0f} beats a minute."
    if window.reason == "kept":
        sbp, dbp, mean, hr_bpm = (window.measures[name] for name in ("sbp", "dbp", "map", "hr_bpm"))
        return f"kept: {sbp:.0f}/{dbp:.0f} ({mean:.0f}) mmHg at {hr_bpm:.0f} beats a minute."
    causes = [f for f in window.findings if not f.passed and f.test.check.reason == window.reason]
    detail = "".join(f" ({failure(f)})" for f in causes[:1])
    return f"dropped as {window.reason}: {REASONS.get(window.reason, 'see the docs')}{detail}."


def _in_mmhg(pressures: Any, signed: bool = False) -> str:
    return "/".join(number(float(value), signed=signed) for value in pressures[:2]) + " mmHg"


def _prediction_in_words(each: WindowPrediction) -> str:
    if each.predicted is None or each.reference is None:
        why = _UNSCORED.get(
            each.part,
            f"this window is in the {each.part} part of the split, which this leaderboard does "
            "not score",
        )
        return f"{each.model} has no prediction: {why}."
    stand_in = "calibration" if each.run and each.run.calibration else "training mean"
    said = "predicts" if each.answered else f"gave no answer, and is scored with the {stand_in},"
    error = _in_mmhg(each.predicted - each.reference, signed=True)
    return f"{each.model} {said} {_in_mmhg(each.predicted)}, an error of {error}."


def prediction_lines(board: Board, predictions: Sequence[WindowPrediction]) -> list[str]:
    """Name the board, and say what each model predicted for the window, or why it did not."""
    flags = "; ".join(notes.flags(board))
    lines = [f"Leaderboard: {notes.title(board)}{f' ({flags})' if flags else ''}."]
    if (first := predictions[0]).reference is not None:
        lines.append(
            f"The reference of this {first.part} {board.unit} is {_in_mmhg(first.reference)}."
        )
        if board.unit != "window":
            lines[-1] += f" A prediction is the mean over the {board.unit}'s windows."
    if first.calibration is not None:
        age = duration(first.since_calibration_s)
        lines.append(
            f"The calibration reading, taken {age} earlier, was {_in_mmhg(first.calibration)}."
        )
    return [*lines, *map(_prediction_in_words, predictions)]


def prediction_content(each: WindowPrediction) -> dict[str, Any]:
    """Return what `--json` says of one model's prediction."""

    def named(pressures: Any) -> dict[str, float] | None:
        if pressures is None:
            return None
        return {t: round(float(value), 3) for t, value in zip(TARGETS, pressures, strict=True)}

    run = each.run
    return {
        "model": each.model,
        "part": each.part,
        "scored": run is not None,
        "answered": each.answered,
        **{name: named(getattr(each, name)) for name in ("predicted", "reference", "calibration")},
        "since_calibration_s": each.since_calibration_s,
        "run": run and run.fingerprint,
        "fold": run and run.fold,
        "train_seed": run and run.train_seed,
    }


def window_page(
    window: ExplainedWindow,
    simulated: bool,
    predictions: Sequence[WindowPrediction] = (),
    lines: Sequence[str] = (),
) -> str:
    """`lines` says in words what `predictions` holds."""
    return render_page(
        "inspect_window.html",
        window=window,
        simulated=simulated,
        verdict=verdict(window),
        lines=lines,
        allowed=allowed,
        image=_image(5, draw_place, window, predictions),
    )


def _samples(dataset: Dataset, keys: list[int]) -> dict[str, Any]:
    key = np.array(keys, np.int64)
    records, starts_s = key_record(key).tolist(), key_start_s(key).tolist()
    windows = [explain_stored(dataset, *at) for at in zip(records, starts_s, strict=True)]
    return {
        "image": _image(2.9, draw_windows, windows, 3, 0.5),
        "notes": [
            f"{window.record} at {window.start_s} s: {verdict(window)}" for window in windows
        ],
    }


def _charts(facts: dict[str, Any], summary: DatasetSummary) -> dict[str, tuple[Any, ...]]:
    """Return each chart's height in inches, its drawing function and that function's arguments."""
    lost_h = {n: facts["dropped"][n] / _WINDOWS_AN_HOUR for n in REASONS if n in facts["dropped"]}
    total_h = facts["windows_total"] / _WINDOWS_AN_HOUR
    return {
        "flow": (1 + 0.22 * (len(lost_h) + 2), draw_flow, total_h, lost_h),
        "distributions": (5, draw_spreads, summary.spreads),
    }


def write_charts(dataset: Dataset, summary: DatasetSummary, page: Path) -> list[Path]:
    """The flow chart and the distributions, as PDF files beside the page."""
    paths = []
    for name, (height_in, draw, *values) in _charts(drop_report_content(dataset), summary).items():
        paths.append(page.with_name(f"{page.stem}-{name}.pdf"))
        with new_figure(9, height_in) as figure:
            draw(figure, *values)
            if dataset.simulated:
                figure.supxlabel("simulated data", x=0.99, ha="right", color=ORANGE, size=8)
            save_figure(figure, paths[-1])
    return paths


def dataset_page(dataset: Dataset, summary: DatasetSummary) -> str:
    facts = drop_report_content(dataset)
    dropped = {reason: facts["dropped"][reason] for reason in REASONS if reason in facts["dropped"]}
    charts = {name: _image(*chart) for name, chart in _charts(facts, summary).items()}
    windows: Counter[str] = Counter()
    for timing in summary.timings:
        windows[timing.subject] += timing.windows
    hours = {subject: count / _WINDOWS_AN_HOUR for subject, count in windows.items()}
    losing = [each for each in record_outcomes(dataset) if each.dropped]
    losing.sort(key=lambda each: each.windows_kept / sum(each.dropped.values()))
    return render_page(
        "inspect.html",
        facts=facts,
        participants=TextTable(
            ["", "Records", "Subjects", ""], "lrrl", [*flow_rows(facts["flow"])]
        ),
        losing=losing,
        total_h=facts["windows_total"] / _WINDOWS_AN_HOUR,
        kept_h=facts["windows_kept"] / _WINDOWS_AN_HOUR,
        flow=charts["flow"],
        spreads=charts["distributions"],
        subjects=_image(3.2, draw_subject_hours, hours),
        timings=sorted(summary.timings, key=lambda t: (-t.pat_jumps, -t.pat_spread_s)),
        most_rows=_MOST_ROWS,
        jump_ms=round(1000 * JUMP_S),
        reasons=REASONS,
        counts={"kept": facts["windows_kept"], **dropped},
        samples={reason: _samples(dataset, keys) for reason, keys in summary.samples.items()},
    )
