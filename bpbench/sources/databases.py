"""Each database that `--db` can name: how it is listed, who is who, and where it is served.

Sizes and licences are as published, not checked live.
"""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from bpbench.errors import UsageError, did_you_mean
from bpbench.sources.formats.kinds import FORMATS, without_extension
from bpbench.sources.recording import RecordRef
from bpbench.sources.subjects import NEONATAL_YEARS, sex_of, uci_subject, vitaldb_subject

_PHYSIONET = "https://physionet.org/files"
_GOLDBERGER = "Goldberger et al., Circulation 101(23), 2000"
_MIMIC3 = f"Moody et al., MIMIC-III Waveform Database, PhysioNet, 2020; {_GOLDBERGER}"


class FindSubject(Protocol):
    def __call__(self, path: str, member: str = "") -> str | None:
        """A subject's id, from a path with no extension and, in a file of many records, which."""


@dataclass(frozen=True)
class WfdbServer:
    """Folders of WFDB records, which RECORDS files list."""

    url: str
    """The database's top folder, ending in a slash, as for the other servers."""
    subject_of: FindSubject
    """It is also given folders, so that no list below a subject's own is read too soon."""
    lists: tuple[str, ...] = ("RECORDS",)
    """The top list: the first of these that exists."""
    segment: str = r".*_(\d{4,}|layout)"
    """The names in a list that belong to a master."""
    master_named_as_folder: bool = False
    elsewhere: str = "numerics/"
    """A top folder that holds nothing new."""


@dataclass(frozen=True)
class VitalServer:
    """A table of cases, and one .vital file for each."""

    url: str
    copy_url: str | None = None
    """A faster server with the same files, which is asked first."""


@dataclass(frozen=True)
class ZipServer:
    """One archive, with no list of what is in it, so it is fetched whole."""

    url: str
    archives: tuple[str, ...]
    """The names that it has had, the latest first."""
    size_bytes: int
    """For a server that does not tell."""
    members: str
    """A pattern for the names of the files to keep, in any case."""
    members_in_words: str


@dataclass(frozen=True)
class Database:
    name: str
    title: str
    size: str = "-"
    licence: str = "-"
    citation: str = "-"
    has_patient_ids: bool = False
    """If not, what `subject_of` gives is marked as a guess."""
    numbered: bool = False
    """A patient's records have neighbouring numbers. `subject_of` then gives only a block of ten,
    by which `fetch` and `--records` choose."""
    subject_of: FindSubject | None = None
    """Asked about each record that does not name its own subject."""
    name_of: Callable[[RecordRef], str | None] | None = None
    """A record's path below the top folder, wherever it lies; None if it is another database's."""
    formats: tuple[str, ...] = ("wfdb",)
    """Values of `formats.kinds.FORMATS`. Other files are passed over."""
    libraries: tuple[str, ...] = ()
    """Keys of `libraries.LIBRARIES` that its files need, beyond what their names show."""
    fs_hz: float | None = None
    """The rate of files that do not state one."""
    usual_pat_s: tuple[float, float] | None = None
    """Where its monitors put the pulse arrival time, if that is unusual."""
    with_tables: Callable[[list[RecordRef], Path], list[RecordRef]] | None = None
    """Adds what the database's own tables say, given its records and the folder that was listed."""
    inputs: str = "ecg,ppg"
    """A key of `recording.INPUTS`: all that its records have."""
    readings_file: str = ""
    """Its own table of cuff readings, which lies beside or above its records."""
    is_benchmark: bool = False
    """It labels its own records, so a suite may take them `as_published`."""
    left_out: Mapping[str, str] = field(default_factory=dict)
    """Folders that are not read, each with the reason."""
    server: WfdbServer | VitalServer | ZipServer | None = None
    how_to_get: str = ""
    """What to do instead of `fetch`, where there is no `server`."""

    @property
    def url(self) -> str | None:
        return self.server.url if self.server else None

    @property
    def copy_url(self) -> str | None:
        return self.server.copy_url if isinstance(self.server, VitalServer) else None

    def content(self) -> dict[str, Any]:
        """What `fetch --list` says of it."""
        keys = "name title url size licence citation has_patient_ids how_to_get"
        return {key: getattr(self, key) for key in keys.split()}


def id_in_path(pattern: str, spelling: str = "{}") -> FindSubject:
    """Make a function that finds a subject's id in a path.

    `pattern` matches from the start of a folder's or a file's name. Its group is the id.
    """

    def find(path: str, member: str = "") -> str | None:
        match = re.search(rf"(?:^|/){pattern}", path)
        return spelling.format(match[1]) if match else None

    return find


def _patient_folder(path: str, member: str = "") -> str | None:
    folders = re.findall(r"(?:^|/)(p\d{6}|p\d{8})(?=/)", path)
    return folders[-1] if folders else None


def laid_out(pattern: str, folder: str) -> Callable[[RecordRef], str | None]:
    """Make a function that gives a record its path in the database's published layout.

    `pattern` matches the end of a path with no extension. Its groups fill in `folder`.
    """

    ending = re.compile(f"/(?:{pattern})$")

    def name_of(ref: RecordRef) -> str | None:
        parent, file = os.path.split(ref.path)
        stem = without_extension(file)
        for resolve in (str, os.path.realpath):
            if match := ending.search(f"{resolve(parent)}/{stem}".replace(os.sep, "/")):
                number = ref.record.rpartition("/")[2] if ref.member else ""
                return "/".join(filter(None, (folder.format(*match.groups("")), stem, number)))
        return None

    return name_of


def table_near(records: Sequence[RecordRef], root: Path, *names: str) -> Path | None:
    """`--from` may name the database's top folder, one inside it or one above it."""
    above = records[0].path.resolve().parents[:3] if records else ()
    paths = (folder / name for folder in (*above, root, root.resolve().parent) for name in names)
    return next(filter(Path.is_file, paths), None)


_MIMIC3_MATCHED = Database(
    "mimic3",
    "MIMIC-III Waveform Database, the subset matched to patients",
    "2.4 TB",
    "ODbL 1.0",
    _MIMIC3,
    has_patient_ids=True,
    subject_of=_patient_folder,
    name_of=laid_out(r"(p\d\d)(\d{4})[-/][^/]+", "{0}/{0}{1}"),
    server=WfdbServer(
        f"{_PHYSIONET}/mimic3wdb-matched/1.0/",
        id_in_path(r"(p\d{6})(?!\d)"),
        lists=("RECORDS", "RECORDS-waveforms"),
    ),
)


def _with_mimic3_neonates(records: list[RecordRef], root: Path) -> list[RecordRef]:
    from bpbench.text.decoding import read_text

    path = table_near(records, root, "RECORDS-neonates")
    neonates = set(re.findall(r"3\d{6}", read_text(path))) if path else set()
    return [replace(r, neonatal=True) if r.path.name[:7] in neonates else r for r in records]


_MIMIC3_FULL = Database(
    "mimic3-full",
    "MIMIC-III Waveform Database, every record",
    "6.7 TB",
    "ODbL 1.0",
    _MIMIC3,
    subject_of=id_in_path(r"(3\d{6})[^/]*$", "mimic3-{}"),
    name_of=laid_out(r"(?<!p\d{6}/)(?<!s\d{5}/)(3\d)(\d{5})(?:_\d+)?", "{0}/{0}{1}"),
    with_tables=_with_mimic3_neonates,
    left_out={"matched": "renamed copies of other records: use --db mimic3 on it"},
    server=WfdbServer(
        f"{_PHYSIONET}/mimic3wdb/1.0/",
        id_in_path(r"(\d{7})(?!\d)", "mimic3-{}"),
        lists=("RECORDS", "RECORDS-waveforms"),
        master_named_as_folder=True,
        elsewhere="matched/",
    ),
)

_MIMIC1 = Database(
    "mimic1",
    "MIMIC Database",
    "200-600 MB a record",
    "ODC-By 1.0",
    f"Moody and Mark, Computers in Cardiology 23, 1996; {_GOLDBERGER}",
    subject_of=id_in_path(r"(\d{3})[^/]*$", "mimic1-{}"),
    name_of=laid_out(r"(\d{3})/\1[^/]*", "{0}"),
    server=WfdbServer(
        f"{_PHYSIONET}/mimicdb/1.0.0/",
        id_in_path(r"(\d{3})", "mimic1-{}"),
        segment=r"(.*/)?\d{8}",
        master_named_as_folder=True,
    ),
)

_MIMIC4 = Database(
    "mimic4",
    "MIMIC-IV Waveform Database",
    "about 13 GB",
    "ODbL 1.0",
    f"Moody et al., MIMIC-IV Waveform Database, PhysioNet, 2022; {_GOLDBERGER}",
    has_patient_ids=True,
    subject_of=_patient_folder,
    name_of=laid_out(r"(p1\d\d)(\d{5})/(8\d{7})/[^/]+", "waves/{0}/{0}{1}/{2}"),
    libraries=("flac",),
    server=WfdbServer(f"{_PHYSIONET}/mimic4wdb/0.1.0/", id_in_path(r"(p\d{8})(?!\d)")),
)

_CHALLENGE2015 = Database(
    "challenge2015",
    "PhysioNet/Computing in Cardiology Challenge 2015, training set",
    "about 0.4 GB",
    "ODC-By 1.0",
    f"Clifford et al., Computing in Cardiology 42, 2015; {_GOLDBERGER}",
    numbered=True,
    subject_of=id_in_path(r"[abftv](\d\d)\d[ls]$", "challenge2015-{}x"),
    name_of=laid_out(r"[abftv]\d{3}[ls]", "training"),
    # As nine in ten of the records with an irregular rhythm show.
    usual_pat_s=(0.95, 1.3),
    server=WfdbServer(
        f"{_PHYSIONET}/challenge-2015/1.0.0/",
        id_in_path(r"[a-z](\d\d)\d[ls]$", "challenge2015-{}x"),
        lists=("training/RECORDS", "RECORDS"),
    ),
)


def _with_vitaldb_patients(records: list[RecordRef], root: Path) -> list[RecordRef]:
    """Add each case's patient from the clinical table. Without it, each case is its own subject."""
    from bpbench.text.numbers import parse_number
    from bpbench.text.tables import read_table

    def number(text: str) -> float | None:
        value = parse_number(text)
        return value if value is not None and 0 <= value < 1e9 else None

    cases: dict[int, dict[str, Any]] = {}
    if path := table_near(records, root, "clinical_data.csv", "cases.csv", "cases.csv.gz"):
        keys = ("caseid", "subjectid")
        table = read_table(path, keys, numeric=keys)
        names = (*keys, "age", "sex", "bmi", "casestart", "caseend", "aline1")
        columns = [table.columns.get(name, [""] * len(table)) for name in names]
        lists_arterial_lines = any(columns[-1])
        for case, subject, age, sex, bmi, start, end, line in zip(*columns, strict=True):
            if case >= 0 and subject >= 0:
                # The oldest ages are written ">89".
                years, end_s = number(age.lstrip(">")), number(end)
                length_s = end_s and end_s - (number(start) or 0)
                cases[int(case)] = {
                    "subject": vitaldb_subject(subject),
                    "neonatal": years is not None and years < NEONATAL_YEARS,
                    "age_years": years,
                    "sex": sex_of(sex),
                    "bmi": number(bmi) or None,
                    "usable_s": 0 if lists_arterial_lines and not line else length_s,
                }

    def identified(ref: RecordRef) -> RecordRef:
        if not re.fullmatch(r"[0-9]{1,9}", ref.path.stem):
            return ref
        if (case := int(ref.path.stem)) not in cases:
            return replace(ref, subject=f"vitaldb-case-{case}", subject_guessed=True)
        return replace(ref, **cases[case])

    return list(map(identified, records))


_VITALDB = Database(
    "vitaldb",
    "VitalDB surgical cases, PhysioNet's copy",
    "95 GiB",
    "CC BY 4.0",
    f"Lee et al., Scientific Data 9, 2022; {_GOLDBERGER}",
    has_patient_ids=True,
    name_of=laid_out(r"\d{1,4}", "vital_files"),
    formats=("vital",),
    # Its monitor puts the PPG's foot 0.64 to 0.71 s after the R peak: see docs/databases.md.
    usual_pat_s=(0.5, 0.85),
    with_tables=_with_vitaldb_patients,
    server=VitalServer(
        f"{_PHYSIONET}/vitaldb/1.0.0/", "https://physionet-open.s3.amazonaws.com/vitaldb/1.0.0/"
    ),
)


def _uci_block(path: str, member: str = "") -> str | None:
    number = re.search(r"(\d{1,9})\D*$", member or path.rpartition("/")[2])
    parts = re.findall(r"part[ _-]?(\d{1,2})(?!\d)", "/".join(path.split("/")[-2:]), re.I)
    # Kaggle's `rec_N.csv` name no part; they are taken for the first.
    return uci_subject(int(parts[-1]) if parts else 1, int(number[1])) if number else None


_UCI = Database(
    "uci",
    "UCI Cuff-Less Blood Pressure Estimation, cut from MIMIC-II",
    "about 3.4 GB",
    "CC BY 4.0",
    "Kachuee et al., 2015, doi:10.24432/C5B602",
    numbered=True,
    subject_of=_uci_block,
    name_of=laid_out(r"(?i:(part[ _-]?\d[^/]*)/(?!part)[^/]*\d|part[ _-]?\d\d?|rec_\d+)", "{0}"),
    formats=("text", "mat"),
    fs_hz=125.0,
    server=ZipServer(
        "https://archive.ics.uci.edu/static/public/340/",
        ("cuff+less+blood+pressure+estimation.zip", "data.zip"),
        3_363_163_675,
        r"part_[0-9]{1,3}\.mat",
        "Part_N.mat",
    ),
)


def _pulsedb_name(ref: RecordRef) -> str | None:
    if ref.format != "pulsedb":
        return None
    if ref.member:
        return f"{ref.path.stem}/{ref.record.rpartition('/')[2]}"
    half = "Vital" if (ref.subject or "").startswith("vitaldb") else "MIMIC"
    return f"PulseDB_{half}/{ref.path.stem}"


_PULSEDB = Database(
    "pulsedb",
    "PulseDB, cut from MIMIC-III and VitalDB",
    "5,361 files",
    "ODbL 1.0 (MIMIC half), CC BY-NC-SA 4.0 (VitalDB half)",
    "Wang et al., Frontiers in Digital Health 4, 2023",
    has_patient_ids=True,
    name_of=_pulsedb_name,
    is_benchmark=True,
    formats=("mat",),
    how_to_get="Download PulseDB_MIMIC and PulseDB_Vital through the links at "
    "https://github.com/pulselabteam/PulseDB, then run "
    "`bpbench curate --db pulsedb --from DIR`.",
)


def _with_mimic_bp_files(records: list[RecordRef], root: Path) -> list[RecordRef]:
    from bpbench.sources.formats.arrays import mimic_bp

    return mimic_bp.patients(records, [table_near(records, root, name) for name in mimic_bp.LISTS])


_MIMIC_BP = Database(
    "mimic-bp",
    "MIMIC-BP, 30 segments of 30 s from each of 1,524 MIMIC-III patients",
    "about 0.9 GB",
    "ODbL 1.0",
    "MIMIC-BP, Harvard Dataverse, doi:10.7910/DVN/DBM1NF",
    has_patient_ids=True,
    subject_of=id_in_path(r"(p\d{6})_[a-z]+$"),
    name_of=laid_out(r"p\d{6}_(ppg|ecg|abp|resp|labels)", "{0}"),
    formats=("numpy",),
    with_tables=_with_mimic_bp_files,
    is_benchmark=True,
    how_to_get="Download it from https://doi.org/10.7910/DVN/DBM1NF, then run "
    "`bpbench curate --db mimic-bp --from DIR`.",
)

_PPG_BP = Database(
    "ppg-bp",
    "PPG-BP, three recordings of 2.1 s and one cuff reading from each of 219 people",
    "about 10 MB",
    "CC0 1.0",
    "Liang et al., Scientific Data 5, 2018",
    has_patient_ids=True,
    subject_of=id_in_path(r"(\d+)_\d$", "ppg-bp-{}"),
    name_of=laid_out(r"\d+_\d", ""),
    formats=("text",),
    fs_hz=1000.0,
    inputs="ppg",
    readings_file="PPG-BP dataset.xlsx",
    is_benchmark=True,
    how_to_get="Download its ZIP from https://doi.org/10.6084/m9.figshare.5459299, then run "
    "`bpbench curate --db ppg-bp --from FILE`.",
)

LOCAL = Database(
    "local",
    "Your own files, in any format that is read",
    formats=tuple(dict.fromkeys(FORMATS.values())),
    how_to_get="Run `bpbench curate --db local --from DIR` on your own folder.",
)
"""The one whose listing names every file that it does not read."""

DATABASES = {
    entry.name: entry
    for entry in (
        _MIMIC3_MATCHED,
        _MIMIC3_FULL,
        _MIMIC1,
        _MIMIC4,
        _CHALLENGE2015,
        _VITALDB,
        _UCI,
        _PULSEDB,
        _MIMIC_BP,
        _PPG_BP,
        LOCAL,
    )
}


def database(name: str) -> Database:
    if name not in DATABASES:
        plain = re.sub(r"\W|_", "", name.lower())
        plain = re.sub(
            r"(?<=^mimic)(iii|iv|i)", lambda n: {"i": "1", "iv": "4"}.get(n[0], "3"), plain
        )
        raise UsageError(
            f"no database named '{name}'.{did_you_mean(plain, DATABASES)}",
            f"The databases are {', '.join(DATABASES)}; `bpbench fetch --list` describes them.",
        )
    return DATABASES[name]
