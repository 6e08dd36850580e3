"""Who a record belongs to. One person has one id in every database that shares ids.

MIMIC-II, MIMIC-III, BIDMC and PulseDB's MIMIC half share `p` and six digits; MIMIC-IV's ids have
eight. Every other id starts with its database's name, so that none can collide.
"""

import re
from collections.abc import Callable, Iterable

Guess = Callable[[str, str], str | None]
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
    if found := _MATCHED_MASTER.search(path) or _MATCHED_FOLDER.search(path):
        return mimic_subject(found[1] or found[2])
    found = _MIMIC4_FOLDER.search(path)
    return found[1] if found else None


def patient_folder(path: str) -> str | None:
    folders = re.findall(r"(?:^|/)(p\d{6}|p\d{8})(?=/)", path)
    return folders[-1] if folders else None


def uci_subject(part: int, number: int) -> str:
    return f"uci-{part}-{number // 10:03d}x"


def _challenge(path: str, member: str) -> str | None:
    found = re.search(r"(?:^|/)[abftv](\d\d)\d[ls]$", path)
    return f"challenge2015-{found[1]}x" if found else None


def _uci(path: str, member: str) -> str | None:
    number = re.search(r"(\d{1,9})\D*$", member or path.rpartition("/")[2])
    parts = re.findall(r"part[ _-]?(\d{1,2})(?!\d)", "/".join(path.split("/")[-2:]), re.I)
    # Kaggle's `rec_N.csv` name no part; they are taken for the first.
    return uci_subject(int(parts[-1]) if parts else 1, int(number[1])) if number else None


def _mimic1(path: str, member: str) -> str | None:
    found = re.search(r"(?:^|/)(\d{3})[^/]*$", path)
    return f"mimic1-{found[1]}" if found else None


def _mimic3_full(path: str, member: str) -> str | None:
    found = re.search(r"(?:^|/)(3\d{6})[^/]*$", path)
    return f"mimic3-{found[1]}" if found else None


GUESSES: dict[str, Guess] = {
    "challenge2015": _challenge,
    "uci": _uci,
    "mimic1": _mimic1,
    "mimic3-full": _mimic3_full,
}
"""For databases with no patient ids: from a record's path and member to what stands in for one."""
