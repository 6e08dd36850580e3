"""Who a record belongs to. One person has one id in every database that shares ids.

MIMIC-II, MIMIC-III, BIDMC and PulseDB's MIMIC half share `p` and six digits; MIMIC-IV's ids have
eight. Every other id starts with its database's name, so that none can collide.
"""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bpbench.errors import UsageError

SUBJECT_COLUMNS = (
    *("subject_id", "patient", "patient_id", "participant", "participant_id"),
    *("person", "person_id", "subjects", "id"),
)
"""What a user's table may call its column of subjects, in place of `subject`. The first wins."""
NEONATAL_YEARS = 28 / 365

_STATED = re.compile(r"subject[ _]?id\s*[:=\s]\s*(\S+)", re.I)
_MIMIC2_SOURCE = re.compile(r"mimic2wdb/matched/s(\d{5})\b")
_MATCHED_MASTER = re.compile(r"(?:^|/)(?:p(\d{6})|s(\d{5}))-\d{4}(?:-\d\d){4}[^/]*$")
_MATCHED_FOLDER = re.compile(r"(?:^|/)(?:p(\d{6})|s(\d{5}))/3\d{6}_[^/]*$")
_MIMIC4_FOLDER = re.compile(r"(?:^|/)(p1\d{7})/8\d{7}/[^/]*$")


def mimic_subject(number: int | str) -> str:
    return f"p{int(number):06d}"


def vitaldb_subject(number: int | str) -> str:
    return f"vitaldb-{int(number)}"


def subject_rank(subject: str) -> bytes:
    """Hash order spreads a sample over the database, and makes 20 subjects the start of 50."""
    return hashlib.sha256(subject.encode(errors="surrogateescape")).digest()


def sex_of(text: str) -> str | None:
    return {"f": "female", "w": "female", "m": "male"}.get(text.strip()[:1].lower())


def subject_in_comments(comments: Iterable[str]) -> str | None:
    """Find the patient in a header's comments: MIMIC-IV's `subject_id`, or BIDMC's source."""
    for comment in comments:
        if stated := _STATED.match(comment):
            return f"p{stated[1]}" if re.fullmatch(r"1[0-9]{7}", stated[1]) else stated[1]
        if source := _MIMIC2_SOURCE.search(comment):
            return mimic_subject(source[1])
    return None


def subject_in_path(path: str) -> str | None:
    """Find the patient in a path that is unmistakably MIMIC's."""
    if match := _MATCHED_MASTER.search(path) or _MATCHED_FOLDER.search(path):
        return mimic_subject(match[1] or match[2])
    match = _MIMIC4_FOLDER.search(path)
    return match[1] if match else None


def uci_subject(part: int, number: int) -> str:
    return f"uci-{part}-{number // 10:03d}x"


def bidmc_subject(path: Path) -> str | None:
    """Read the patient of a BIDMC CSV file from the text file beside it."""
    if match := re.fullmatch(r"(bidmc_\d+)_Signals\..*", path.name):
        from bpbench.text.decoding import read_text

        with suppress(UsageError):
            return subject_in_comments(read_text(path.with_name(f"{match[1]}_Fix.txt")).split("\n"))
    return None
