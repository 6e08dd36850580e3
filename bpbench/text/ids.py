"""One rule for when two ids, or two names of a group, are the same one typed twice."""

import re
import unicodedata
from collections.abc import Iterable

from bpbench.console import log
from bpbench.errors import first_few

# Not three zeros: `1,000` may be a thousand.
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)[.,]00?")


def id_key(text: str) -> str:
    """Normalise an id's case, spacing and accents, and drop the `.0` of a whole number."""
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return match[1] if (match := _WHOLE_NUMBER.fullmatch(text)) else text


def first_spellings(ids: Iterable[str], where: str) -> dict[str, str]:
    """Give each id the first spelling of it, and name those that this changes."""
    firsts: dict[str, str] = {}
    spellings = {text: firsts.setdefault(id_key(text), text) for text in dict.fromkeys(ids)}
    log_respelt(spellings, where)
    return spellings


def log_respelt(spellings: dict[str, str], where: str) -> None:
    def shown(text: str, other: str) -> str:
        alike = unicodedata.normalize("NFC", text) == unicodedata.normalize("NFC", other)
        return ascii(text) if alike else repr(text)

    if pairs := [f"{shown(a, b)} as {shown(b, a)}" for a, b in spellings.items() if a != b]:
        log(f"{where}: read {first_few(pairs)}.")
