"""The house style of plots. Matplotlib is imported only once a figure is drawn."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from bpbench.storage.atomic import atomic_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK: Final = "#1c2430"
GREY: Final = "#667085"
RULE: Final = "#e2e6ec"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE: Final = "#0072b2"
ORANGE: Final = "#d55e00"
GREEN: Final = "#009e73"
PURPLE: Final = "#cc79a7"
TARGET_COLOURS: Final = {"sbp": BLUE, "dbp": GREEN, "map": PURPLE}

_STYLE: Final[Any] = {
    "font.size": 9,
    "text.color": INK,
    # A name with two dollar signs is not a formula.
    "text.parse_math": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    # A fixed place for titles saves measuring every label around them.
    "axes.titley": 1.0,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    # Journals refuse Matplotlib's default, Type 3 fonts.
    "pdf.fonttype": 42,
}


@contextmanager
def new_figure(width_in: float, height_in: float) -> Iterator["Figure"]:
    """Yield a figure that needs no display. Draw it and save it inside the block."""
    import matplotlib.style
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure((width_in, height_in), layout="constrained")
        FigureCanvasAgg(figure)
        yield figure


def data_uri(figure: "Figure", dpi: int = 110) -> str:
    """The figure for an `<img src>`, as a PNG with a palette, which is smaller."""
    from PIL import Image

    figure.set_dpi(dpi)
    pixels, size = figure.canvas.print_to_buffer()  # type: ignore[attr-defined]
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    packed = io.BytesIO()
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(packed, "PNG")
    return "data:image/png;base64," + base64.b64encode(packed.getvalue()).decode()


def save_figure(figure: "Figure", path: Path, dpi: int = 200) -> None:
    """Write the format that the path's extension names."""
    with atomic_file(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=dpi)


def save_for_paper(figure: "Figure", folder: Path, name: str) -> None:
    for extension in ("png", "pdf"):
        save_figure(figure, folder / f"{name}.{extension}")
