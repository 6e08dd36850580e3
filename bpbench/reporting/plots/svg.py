"""Writes a chart as small inline SVG. The classes that it uses are styled in `leaderboard.css`."""

import base64
import io
from typing import Any, Final

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike, NDArray

from bpbench.reporting.plots.chart import (
    FAINTEST_PERCENT,
    SHADES,
    Bars,
    Chart,
    Density,
    Dots,
    Mark,
    Range,
)

# A unit is about half a pixel, so that whole numbers place every point well enough.
_UNITS_PER_PT: Final = 2.5
_CHARACTER: Final = 13
_TOP, _BOTTOM, _RIGHT = 34, 66, 20
_DASHES: Final = {"-": "", "--": ' stroke-dasharray="9 6"', ":": ' stroke-dasharray="2 5"'}


def _places(values: ArrayLike, ends: Range, length: int) -> NDArray[np.float64]:
    """Keep a far value near the chart, since browsers misdraw huge coordinates."""
    shares = (np.asarray(values, float) - ends[0]) / (ends[1] - ends[0])
    return (shares.clip(-9, 10) * length).round()


def _path(x: NDArray[Any], y: NDArray[Any], as_dots: bool = False) -> str:
    """Give each point as a step from the last, which takes fewer digits. A NaN lifts the pen."""
    known = np.isfinite(x + y)
    starts = (as_dots | ~np.roll(known, 1) | (np.arange(len(x)) == 0))[known].tolist()
    steps = np.diff(np.column_stack([x, y])[known], axis=0, prepend=0).astype(int).tolist()
    end = "h0" if as_dots else ""
    parts = (
        f"{'m' if new else ' '}{a} {b}{end}" for new, (a, b) in zip(starts, steps, strict=True)
    )
    return "".join(parts).replace(" -", "-")


def _density_png(mark: Density) -> str:
    from PIL import Image

    # The grid is smooth, so a browser can restore it from every second cell.
    rows, columns = mark.percent.shape
    percent = mark.percent.reshape(rows // 2, 2, columns // 2, 2).mean(axis=(1, 3))[::-1]
    level = np.log(percent.clip(FAINTEST_PERCENT) / FAINTEST_PERCENT)
    shade = (level / np.log(100 / FAINTEST_PERCENT) * SHADES).clip(0, SHADES - 1)
    image, packed = Image.fromarray(shade.astype(np.uint8)), io.BytesIO()
    image.putpalette((255 * mark.shades()).round().astype(np.uint8).tobytes(), "RGBA")
    image.save(packed, "PNG", bits=4)
    return base64.b64encode(packed.getvalue()).decode()


def _mark(mark: Mark, chart: Chart, width: int, height: int) -> str:
    if isinstance(mark, Density):
        return (
            f'<image width="{width}" height="{height}" preserveAspectRatio="none" '
            f'href="data:image/png;base64,{_density_png(mark)}"/>'
        )
    if isinstance(mark, Bars):
        x = np.linspace(0, width, len(mark.heights) + 1).round().repeat(2)
        y = height - _places(np.pad(mark.heights.repeat(2), 1), chart.y.ends, height)
        return f'<path d="{_path(x, y)}" fill="{mark.colour}"/>'
    x, y = _places(mark.x, chart.x.ends, width), height - _places(mark.y, chart.y.ends, height)
    if isinstance(mark, Dots):
        size_pt, style = mark.size_pt, f' stroke-linecap="round" opacity="{mark.alpha:g}"'
    else:
        size_pt, style = mark.width_pt, _DASHES[mark.dashes]
    stroke = f'stroke="{mark.colour}" stroke-width="{size_pt * _UNITS_PER_PT:.2g}"{style}'
    return f'<path d="{_path(x, y, isinstance(mark, Dots))}" {stroke}/>'


def chart_svg(chart: Chart, width: int = 480, height: int = 380) -> Markup:
    """`width` and `height` are of the whole picture, in half pixels. Every text is escaped."""
    across, up = chart.x.labelled_ticks(), chart.y.labelled_ticks()
    longest = max(map(len, up.values()), default=0)
    left = _CHARACTER * max(longest, 3) + (44 if chart.y.label else 14)
    wide, high = width - left - _RIGHT, height - _TOP - _BOTTOM
    xs = _places(list(across), chart.x.ends, wide).astype(int).tolist()
    ys = (high - _places(list(up), chart.y.ends, high)).astype(int).tolist()
    ticks = [f"M{x} {high}v6" for x in xs] + [f"M0 {y}h-6" for y in ys]
    parts = [
        f'<svg class="chart" viewBox="{-left} {-_TOP} {width} {height}">',
        f'<svg width="{wide}" height="{high}">',
        *(_mark(mark, chart, wide, high) for mark in chart.marks),
        f'</svg><path class="axes" d="M0 0V{high}H{wide}{"".join(ticks)}"/>',
        f'<g class="x" transform="translate(0 {high + 28})">',
        *(f'<text x="{x}">{escape(t)}</text>' for x, t in zip(xs, across.values(), strict=True)),
        f'<text x="{wide // 2}" y="28">{escape(chart.x.label)}</text></g><g class="y">',
        *(f'<text y="{y}">{escape(t)}</text>' for y, t in zip(ys, up.values(), strict=True)),
        f'</g><text class="x" transform="rotate(-90)" x="{-high // 2}" y="{20 - left}">',
        f'{escape(chart.y.label)}</text><text x="{wide}" y="-10" class="note">',
        f"{escape(chart.note)}</text></svg>",
    ]
    return Markup("".join(parts))
