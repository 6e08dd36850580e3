"""VitalDB as PhysioNet holds it: a table of cases, and one .vital file for each."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from bpbench.arrays import WINDOW_S
from bpbench.fetching.checks import check_vital
from bpbench.fetching.errors import BadContentError, FetchError, FetchFailure
from bpbench.fetching.plan import ANY_SIZE, DownloadPlan, File, Index, Item
from bpbench.fetching.remote import Remote
from bpbench.fetching.request import FetchRequest
from bpbench.sources.subjects import vitaldb_subject

_TABLE = "clinical_data.csv"
_CASE_NAME = re.compile(r"(?:vital_files/)?([0-9]{1,9})(?:\.vital)?")


@dataclass(frozen=True, order=True)
class _Case:
    number: int
    subject: str
    seconds: float
    has_arterial_line: bool

    @property
    def record(self) -> str:
        return f"vital_files/{self.number:04d}"


def _seconds(row: dict[str, str]) -> float:
    try:
        return float(row["caseend"]) - float(row.get("casestart") or 0)
    except (KeyError, ValueError):
        return math.nan


def _parse_table(data: bytes) -> tuple[bytes, list[_Case]]:
    try:
        text = io.StringIO(data.decode("utf-8-sig", "replace"), newline="")
        cases = {
            int(row["caseid"]): _Case(
                int(row["caseid"]),
                vitaldb_subject(row["subjectid"]),
                _seconds(row),
                bool(row.get("aline1", "").strip()),
            )
            for row in csv.DictReader(text, restval="")
            if row["caseid"].strip()
        }
    except (KeyError, ValueError, csv.Error):
        cases = {}
    if not cases:
        raise BadContentError("not a table of cases with the columns caseid and subjectid")
    return data, sorted(cases.values())


def _plan_subject(cases: list[_Case], table: bytes, max_s: float, remote: Remote) -> DownloadPlan:
    plan, taken_s = DownloadPlan(), 0.0
    for case in cases:
        path = f"{case.record}.vital"
        try:
            file = File(path, remote.size(path), ANY_SIZE, check_vital)
        except FetchError as error:
            plan.failures.append(error.failure(case.record))
            continue
        plan.items.append(
            Item(case.record, case.seconds, file.size_bytes, (file,), {_TABLE: table})
        )
        taken_s += case.seconds
        if taken_s >= max_s:
            break
    return plan


def _named(names: Sequence[str], cases: list[_Case], failures: list[FetchFailure]) -> list[_Case]:
    """Find the cases that the user names, by case number or by subject (`vitaldb-5955`)."""
    listed: dict[int | str, list[_Case]] = {}
    for case in cases:
        listed[case.number] = [case]
        listed.setdefault(case.subject, []).append(case)
    named: set[_Case] = set()
    for name in names:
        match = _CASE_NAME.fullmatch(name)
        if named_cases := listed.get(int(match[1]) if match else name):
            named.update(named_cases)
        else:
            failures.append(FetchFailure(name, f"{_TABLE} lists no such case or subject"))
    return sorted(named)


def _longest(cases: list[_Case]) -> list[_Case]:
    """Keep the case that `one_record` takes, or every case if only their files can tell."""
    if not all(case.seconds > 0 for case in cases):
        return cases
    return [max(cases, key=lambda case: case.seconds // WINDOW_S)]


def index_vital(remote: Remote, request: FetchRequest) -> Index:
    index = Index()
    remote.top_listing([_TABLE], _parse_table)
    remote.load_checksums("SHA256SUMS.txt")
    # Once more, now that its checksum is known.
    _, (table, cases) = remote.top_listing([_TABLE], _parse_table)
    if request.names is not None:
        cases = _named(request.names, cases, index.failures)
    elif request.subjects is not None or request.suite:
        # A .vital file names its tracks all through, so only the table can tell beforehand.
        cases = [case for case in cases if case.has_arterial_line] or cases

    subjects: dict[str, list[_Case]] = {}
    for case in cases:
        subjects.setdefault(case.subject, []).append(case)
    for subject, subject_cases in subjects.items():
        if request.excerpts and request.excerpts.one_record:
            subject_cases = _longest(subject_cases)
        index.subjects[subject] = partial(_plan_subject, subject_cases, table, request.max_s)
    return index
