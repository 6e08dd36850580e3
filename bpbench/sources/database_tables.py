"""What a database's own tables and side files say about its records."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bpbench.errors import UsageError
from bpbench.sources.recording import RecordRef
from bpbench.sources.subjects import NEONATAL_YEARS, subject_in_comments, vitaldb_subject
from bpbench.text.decoding import read_text
from bpbench.text.numbers import parse_number
from bpbench.text.tables import read_table

_VITALDB_TABLES = ("clinical_data.csv", "cases.csv", "cases.csv.gz")


def _near(root: Path, names: tuple[str, ...]) -> Path | None:
    """`--from` may name a folder just below the database's top one."""
    paths = (folder / name for folder in (root, root.resolve().parent) for name in names)
    return next(filter(Path.is_file, paths), None)


def with_vitaldb_patients(records: list[RecordRef], root: Path) -> list[RecordRef]:
    """A case's patient is its `subjectid`. Without the table, the case stands in for one."""
    cases: dict[int, tuple[str, bool]] = {}
    if path := _near(root, _VITALDB_TABLES):
        keys = ("caseid", "subjectid")
        table = read_table(path, keys, numeric=keys)
        ages = table.columns.get("age", [""] * len(table))
        for case, subject, age in zip(table["caseid"], table["subjectid"], ages, strict=True):
            if case >= 0 and subject >= 0:
                years = parse_number(age)
                newborn = years is not None and years < NEONATAL_YEARS
                cases[int(case)] = vitaldb_subject(subject), newborn

    def identified(ref: RecordRef) -> RecordRef:
        if not re.fullmatch(r"[0-9]{1,9}", ref.path.stem):
            return ref
        if (case := int(ref.path.stem)) not in cases:
            return replace(ref, subject=f"vitaldb-case-{case}", subject_guessed=True)
        return replace(ref, subject=cases[case][0], neonatal=cases[case][1])

    return list(map(identified, records))


def with_mimic3_neonates(records: list[RecordRef], root: Path) -> list[RecordRef]:
    path = _near(root, ("RECORDS-neonates",))
    neonates = set(re.findall(r"3\d{6}", read_text(path))) if path else set()
    return [replace(r, neonatal=True) if r.path.name[:7] in neonates else r for r in records]


def bidmc_subject(path: Path) -> str | None:
    """BIDMC's CSV files name their patient in a text file beside them."""
    if found := re.fullmatch(r"(bidmc_\d+)_Signals\..*", path.name):
        with suppress(UsageError):
            return subject_in_comments(read_text(path.with_name(f"{found[1]}_Fix.txt")).split("\n"))
    return None
