"""The plots of `inspect`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bpbench.arrays import FS_HZ, WINDOW_S, WINDOW_SAMPLES
from bpbench.curation.places import SHOWN_EACH_SIDE, Place
from bpbench.curation.survey import EDGES, Spread
from bpbench.reporting.plotting import BLUE, GREEN, GREY, INK, ORANGE, RULE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRACES = {"ecg": ("ECG", INK), "ppg": ("PPG", BLUE), "abp": ("ABP (mmHg)", ORANGE)}
_AXES = {
    "sbp": "SBP (mmHg)",
    "dbp": "DBP (mmHg)",
    "map": "MAP (mmHg)",
    "hr_bpm": "Heart rate (a minute)",
    "pat_s": "Pulse arrival time (s)",
    "irregularity": "Rhythm irregularity",
}
_MOST_NAMED_SUBJECTS = 40


def _draw_place(column: Sequence[Any], place: Place, shown_s: float) -> None:
    lead = SHOWN_EACH_SIDE * WINDOW_SAMPLES
    time_s = place.start_s + (np.arange(len(place.signals["ecg"])) - lead) / FS_HZ
    limits = place.start_s - shown_s, place.start_s + WINDOW_S + shown_s
    inside = (time_s >= limits[0]) & (time_s <= limits[1])
    for axes, (role, signal) in zip(column, place.signals.items(), strict=True):
        label, colour = _TRACES[role]
        beats = place.beats[role][inside[place.beats[role]]]
        axes.axvspan(limits[0], place.start_s, color=RULE, linewidth=0)
        axes.axvspan(place.start_s + WINDOW_S, limits[1], color=RULE, linewidth=0)
        axes.plot(time_s[inside], signal[inside], color=colour, linewidth=0.8)
        axes.plot(time_s[beats], signal[beats], "o", color=GREEN, markersize=3)
        axes.set(xlim=limits, ylabel=label)
        axes.ticklabel_format(useOffset=False, style="plain")
        if role != "abp":
            axes.set(xticks=[], yticks=[])


def draw_places(figure: "Figure", places: Sequence[Place], columns: int, shown_s: float) -> None:
    """Windows side by side, each with `shown_s` of its surroundings shaded."""
    grid = figure.subplots(3, columns, squeeze=False)
    for column, place in zip(grid.T, places, strict=False):
        _draw_place(column, place, shown_s)
        column[0].set_title(f"{place.record[-44:]} at {place.start_s} s")
    for axes in grid[:, len(places) :].flat:
        axes.set_visible(False)


def draw_spreads(figure: "Figure", spreads: dict[str, Spread]) -> None:
    for axes, (name, spread) in zip(figure.subplots(2, 3).flat, spreads.items(), strict=True):
        edges, used = EDGES[name], np.flatnonzero(spread.counts)
        axes.stairs(spread.counts, edges, fill=True, color=BLUE)
        digits = 2 if edges[-1] < 10 else 1
        title = f"mean {spread.mean:.{digits}f}, SD {spread.sd:.{digits}f}"
        axes.set(xlabel=_AXES[name], ylabel="Windows", title=title)
        if len(used):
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
    bars = axes.barh(["read", *dropped_h, "kept"], widths, left=[0, *left, 0], color=colours)
    axes.bar_label(bars, [f"{w:,.2f} h ({w / total_h:.1%})" for w in widths], padding=4)
    axes.set(xlabel="Hours", xlim=(0, 1.2 * total_h), ylim=(len(widths) - 0.4, -0.6))
