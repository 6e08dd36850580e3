"""Charts with a line for each row of a board, and the main one: its difference from a baseline."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final

import numpy as np
from numpy.typing import NDArray

from bpbench.leaderboard.board import BASELINE_KINDS, Board, Row
from bpbench.reporting import notes
from bpbench.reporting.columns import marked_label
from bpbench.reporting.finding import tested_on
from bpbench.reporting.plots.chart import Axis, Chart, Dots, Line, Mark, Range, draw, segments
from bpbench.reporting.plots.plotting import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RULE,
    new_figure,
)
from bpbench.text.escape import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_LABEL: Final = 34
_VERDICTS: Final = {
    "better": ("significantly better", GREEN),
    "tied": ("not significantly different", BLUE),
    "worse": ("significantly worse", ORANGE),
    None: ("baseline", GREY),
}
OFF_SCALE: Final = "Values beyond the axis are cut off at its edge."


@dataclass(frozen=True)
class RowCharts:
    """A chart for SBP and one for DBP, which have the same rows."""

    title: str
    charts: list[Chart]
    caption: str
    source: str

    @property
    def key(self) -> list[Line | Dots]:
        return list({mark.label: mark for chart in self.charts for mark in chart.key}.values())

    @property
    def rows(self) -> int:
        return len(self.charts[0].y.labelled_ticks())


def short_label(row: Row) -> str:
    """Shorten a long name in its middle, since the trials of a search differ at the end."""
    name, half = one_line(row.label), _LONGEST_LABEL // 2
    name = name if len(name) <= _LONGEST_LABEL + 1 else f"{name[:half]}…{name[-half:]}"
    return marked_label(name, row.cut_short)


def rows_axis(labels: Sequence[str]) -> Axis:
    return Axis("", (len(labels) - 0.4, -0.6), dict(enumerate(labels)))


def usual_range(values: NDArray[np.float64]) -> Range:
    """Hold zero and the values, but do not let one diverged model squeeze the rest into a dot."""
    values = values[np.isfinite(values)]
    reach = 8 * float(np.median(np.abs(values[values != 0]))) if values.any() else 1.0
    low, high = max(values.min(initial=0), -reach), min(values.max(initial=0), reach)
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def inside(values: NDArray[np.float64], ends: Range) -> NDArray[np.float64]:
    margin = 0.015 * (ends[1] - ends[0])
    return values.clip(ends[0] + margin, ends[1] - margin)


def _difference_chart(rows: Sequence[Row], baseline: Row, target: str) -> tuple[Chart, bool]:
    """Return the chart, and whether a value lies beyond its axis."""
    comparisons = [row.vs_baseline[target] for row in rows]
    values = np.array([[each.difference.mae, *each.difference.ci] for each in comparisons])
    ends, y = usual_range(values), rows_axis(list(map(short_label, rows)))
    x, places = inside(values, ends), np.arange(len(rows))
    marks: list[Mark] = [
        segments([(ends, (at, at)) for at in places], RULE, width_pt=0.5),
        Line((0, 0), y.ends, INK, 0.8),
    ]
    for verdict, (label, colour) in _VERDICTS.items():
        if at := [n for n, each in enumerate(comparisons) if each.corrected == verdict]:
            marks.append(segments([(x[n, 1:], (n, n)) for n in at], colour, width_pt=1.4))
            marks.append(Dots(x[at, 0], at, colour, 5, label=label))
    if (is_beyond := x[:, 0] != values[:, 0]).any():
        marks.append(Dots(x[is_beyond, 0], places[is_beyond], PURPLE, 6, label="beyond the axis"))
    across = Axis(f"Difference in {target.upper()} MAE (mmHg)", ends)
    note = f"Left of the line is better than {short_label(baseline)}"
    return Chart(across, y, marks, note), not np.allclose(x, values, equal_nan=True)


def difference_charts(board: Board) -> RowCharts | None:
    """Chart each row's paired difference from the best baseline, if the board can compare them."""
    rows = [row for row in board.rows if row.vs_baseline]
    baselines = {target: board.best_baseline(target) for target in ("sbp", "dbp")}
    if len(rows) < 2 or not board.can_rank:
        return None
    charts = [_difference_chart(rows, best, target) for target, best in baselines.items() if best]
    corrected = any(row.run.kind not in BASELINE_KINDS for row in rows)
    caption = [
        f"Each dot is a row's mean absolute error (MAE) minus that of the best baseline, on "
        f"{tested_on(board)}. Lines are 95% confidence intervals of the paired difference.",
        "The colours are corrected for the number of models by Holm's method, and the intervals "
        "are not."
        if corrected
        else "",
        OFF_SCALE if any(is_cut for _, is_cut in charts) else "",
    ]
    title = "Each row's error, compared with the best baseline"
    text = " ".join(filter(None, caption))
    return RowCharts(title, [chart for chart, _ in charts], text, notes.title(board))


@contextmanager
def rows_figure(
    shown: RowCharts, board: Board, titled: bool = True, row_in: float = 0.19
) -> Iterator["Figure"]:
    """Draw the charts for a paper, with the caveats of `board`, since an image travels alone."""
    about = [shown.caption, f"Source: {shown.source}.", *notes.caveats(board, True)]
    caption = textwrap.wrap(one_line(" ".join(about)), 160)
    title_in = 0.31 if titled else 0
    top_in, bottom_in = 0.37 + title_in, 0.1 + 0.15 * len(caption)
    height_in = top_in + 0.8 + row_in * shown.rows + bottom_in
    with new_figure(9, height_in) as figure:
        area = (0, bottom_in / height_in, 1, 1 - (top_in + bottom_in) / height_in)
        figure.set_layout_engine("constrained", rect=area)
        keys: dict[str, Any] = {}
        for axes, chart in zip(figure.subplots(1, 2, sharey=True), shown.charts, strict=True):
            draw(axes, chart, with_key=False)
            axes.tick_params(axis="y", length=0)
            handles, labels = axes.get_legend_handles_labels()
            keys |= dict(zip(labels, handles, strict=True))
        title = shown.title + (" (simulated data)" if board.simulated else "") if titled else ""
        figure.text(0.01, 1 - 0.1 / height_in, title, va="top", weight="bold", size=11.5)
        place: dict[str, Any] = {
            "loc": "upper left",
            "bbox_to_anchor": (0, 1 - title_in / height_in),
        }
        figure.legend(list(keys.values()), list(keys), ncols=4, **place)
        figure.text(0.01, 0.06 / height_in, "\n".join(caption), va="bottom", color=GREY, size=7.5)
        yield figure
