"""A chart as plain values. Matplotlib draws it for a paper here, and `svg.py` for a page.

Matplotlib takes a tenth of a second for each chart, and a board's page has over a thousand.
No mark holds text, so that a label can never hide a point.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpbench.reporting.plots.plotting import INK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Range = tuple[float, float]

SHADES: Final = 16
FAINTEST_PERCENT: Final = 0.3


@dataclass(frozen=True)
class Line:
    x: ArrayLike
    y: ArrayLike
    """A NaN breaks the line."""
    colour: str
    width_pt: float = 1.0
    dashes: Literal["-", "--", ":"] = "-"
    label: str = ""


@dataclass(frozen=True)
class Dots:
    x: ArrayLike
    y: ArrayLike
    colour: str
    size_pt: float
    alpha: float = 1.0
    label: str = ""


@dataclass(frozen=True)
class Bars:
    heights: NDArray[Any]
    """Of bars of equal width, which together span the x axis."""
    colour: str


@dataclass(frozen=True)
class Density:
    percent: NDArray[Any]
    """A grid over both axes, bottom row first, in per cent of its peak. It is shaded by its log."""
    colour: str

    def shades(self) -> NDArray[np.float64]:
        """Return (SHADES, 4) colours as RGBA, from clear through `colour` to ink."""
        colour, ink = (list(bytes.fromhex(each[1:])) for each in (self.colour, INK))
        stops = np.array([[*colour, 0], [*colour, 204], [*ink, 255]]) / 255
        places = np.linspace(0, 2, SHADES)
        return np.column_stack([np.interp(places, range(3), channel) for channel in stops.T])


Mark = Line | Dots | Bars | Density


@dataclass(frozen=True)
class Axis:
    label: str
    ends: Range
    ticks: Mapping[float, str] | None = None
    """None stands for a few round numbers."""

    def labelled_ticks(self) -> Mapping[float, str]:
        from matplotlib.ticker import MaxNLocator

        if self.ticks is not None:
            return self.ticks
        low, high = self.ends
        values = np.round(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high), 12) + 0.0
        return {at: f"{at:,.10g}".replace("-", "−") for at in values if low <= at <= high}


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    note: str = ""
    """Stands above the chart."""

    @property
    def key(self) -> list[Line | Dots]:
        return [mark for mark in self.marks if isinstance(mark, Line | Dots) and mark.label]


def segments(pairs: Sequence[tuple[Any, Any]], colour: str, **style: Any) -> Line:
    """Join separate strokes, each given as ((x0, x1), (y0, y1)), into one mark."""
    ends = np.reshape(np.asarray(pairs, float), (-1, 2, 2))
    x, y = np.pad(ends, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan).swapaxes(0, 1)
    return Line(x.ravel(), y.ravel(), colour, **style)


def _draw_density(axes: "Axes", chart: Chart, mark: Density) -> None:
    from matplotlib.colors import ListedColormap, LogNorm

    image = axes.imshow(
        mark.percent.clip(FAINTEST_PERCENT),
        ListedColormap(mark.shades()),
        LogNorm(FAINTEST_PERCENT, 100),
        origin="lower",
        extent=(*chart.x.ends, *chart.y.ends),
        aspect="auto",
        interpolation="bilinear",
    )
    place = axes.inset_axes((1.02, 0, 0.035, 1))
    bar = axes.figure.colorbar(image, place, ticks=[1, 10, 100], format="%g")
    bar.set_label("Density (% of its peak)", size=7, labelpad=0)
    bar.ax.tick_params(which="both", labelsize=7, length=0, pad=1.5)
    bar.ax.spines[:].set_visible(False)


def key_above(axes: "Axes") -> None:
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    axes.legend(ncols=2, fontsize=8, borderpad=0, handlelength=1.2, **place)


def draw(axes: "Axes", chart: Chart, with_key: bool = True) -> None:
    for mark in chart.marks:
        if isinstance(mark, Density):
            _draw_density(axes, chart, mark)
        elif isinstance(mark, Bars):
            edges = np.linspace(*chart.x.ends, len(mark.heights) + 1)
            axes.stairs(mark.heights, edges, fill=True, color=mark.colour)
        else:
            style: dict[str, Any] = (
                {"lw": mark.width_pt, "ls": mark.dashes, "solid_capstyle": "butt"}
                if isinstance(mark, Line)
                else {"ls": "", "marker": "o", "ms": mark.size_pt, "mew": 0, "alpha": mark.alpha}
            )
            axes.plot(mark.x, mark.y, color=mark.colour, label=mark.label, **style)
    for axis, drawn in ((chart.x, axes.xaxis), (chart.y, axes.yaxis)):
        ticks = axis.labelled_ticks()
        drawn.set_ticks(list(ticks), list(ticks.values()))
        drawn.set_label_text(axis.label)
    axes.set(xlim=chart.x.ends, ylim=chart.y.ends)
    axes.set_title(chart.note, size=8, pad=4)
    if chart.key and with_key:
        key_above(axes)
