"""Users' text, made to stay text in a spreadsheet, in LaTeX and in Markdown."""

import re
from typing import Final

from bpbench.console import printable

_FORMULA_STARTS: Final = ("=", "+", "-", "@")
_LATEX: Final = str.maketrans(
    {
        **{special: f"\\{special}" for special in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # Straight after a row's `\\`, these would be read as its arguments.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "±": r"$\pm$",
        "−": "$-$",
        "–": r"\textendash{}",
        "†": r"\dag{}",
        "‡": r"\ddag{}",
        "×": r"$\times$",
    }
)
_MARKDOWN_SPECIALS: Final = re.compile(r"[\\`*_\[\]|~$]")
_MARKDOWN_ENTITIES: Final = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def one_line(text: str) -> str:
    """Spell out control codes, line breaks and tabs."""
    return printable(text).replace("\n", r"\n").replace("\t", r"\t")


def csv_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. The `csv` module does the quoting."""
    # Text that already looks escaped is escaped again, so that `from_csv_text` is exact.
    bare = text.lstrip("'")
    risky = bare.lstrip().startswith(_FORMULA_STARTS) or bare.startswith(("\t", "\r"))
    return f"'{text}" if risky else text


def from_csv_text(text: str) -> str:
    """Undo `csv_text`, for ids that come back in a file that bpbench wrote."""
    return text[1:] if text.startswith("'") and csv_text(text[1:]) == text else text


def latex_text(text: str) -> str:
    # TeX joins two hyphens into a dash, which would spoil a flag's name.
    return re.sub(r"-(?=-)", "-{}", one_line(text).translate(_LATEX))


def markdown_text(text: str) -> str:
    """Safe inside a line or a table's cell."""
    return _MARKDOWN_SPECIALS.sub(r"\\\g<0>", one_line(text)).translate(_MARKDOWN_ENTITIES)
