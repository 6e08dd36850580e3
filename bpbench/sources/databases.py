"""The databases that `--db` can name. Sizes and licences are as published, not checked live."""

from dataclasses import dataclass

from bpbench.errors import UsageError, did_you_mean

_PHYSIONET = "https://physionet.org/files"
_GOLDBERGER = "Goldberger et al., Circulation 101(23), 2000"
_MIMIC3 = f"Moody et al., MIMIC-III Waveform Database, PhysioNet, 2020; {_GOLDBERGER}"


@dataclass(frozen=True)
class Database:
    name: str
    title: str
    url: str | None
    """The top folder on its public server; None if `fetch` cannot download it."""
    size: str
    licence: str
    citation: str
    has_patient_ids: bool
    how_to_get: str = ""
    """What to do instead of `fetch`, where there is no `url`."""


DATABASES: dict[str, Database] = {
    entry.name: entry
    for entry in (
        Database(
            "mimic3",
            "MIMIC-III Waveform Database, the subset matched to patients",
            f"{_PHYSIONET}/mimic3wdb-matched/1.0/",
            "2.4 TB",
            "ODbL 1.0",
            _MIMIC3,
            has_patient_ids=True,
        ),
        Database(
            "mimic3-full",
            "MIMIC-III Waveform Database, every record",
            f"{_PHYSIONET}/mimic3wdb/1.0/",
            "6.7 TB",
            "ODbL 1.0",
            _MIMIC3,
            has_patient_ids=False,
        ),
        Database(
            "mimic1",
            "MIMIC Database",
            f"{_PHYSIONET}/mimicdb/1.0.0/",
            "200-600 MB a record",
            "ODC-By 1.0",
            f"Moody and Mark, Computers in Cardiology 23, 1996; {_GOLDBERGER}",
            has_patient_ids=False,
        ),
        Database(
            "mimic4",
            "MIMIC-IV Waveform Database",
            f"{_PHYSIONET}/mimic4wdb/0.1.0/",
            "about 13 GB",
            "ODbL 1.0",
            f"Moody et al., MIMIC-IV Waveform Database, PhysioNet, 2022; {_GOLDBERGER}",
            has_patient_ids=True,
        ),
        Database(
            "challenge2015",
            "PhysioNet/Computing in Cardiology Challenge 2015, training set",
            f"{_PHYSIONET}/challenge-2015/1.0.0/",
            "about 0.4 GB",
            "ODC-By 1.0",
            f"Clifford et al., Computing in Cardiology 42, 2015; {_GOLDBERGER}",
            has_patient_ids=False,
        ),
        Database(
            "vitaldb",
            "VitalDB surgical cases, PhysioNet's copy",
            f"{_PHYSIONET}/vitaldb/1.0.0/",
            "95 GiB",
            "CC BY 4.0",
            f"Lee et al., Scientific Data 9, 2022; {_GOLDBERGER}",
            has_patient_ids=True,
        ),
        Database(
            "uci",
            "UCI Cuff-Less Blood Pressure Estimation, cut from MIMIC-II",
            "https://archive.ics.uci.edu/ml/machine-learning-databases/00340/",
            "about 3.1 GB",
            "CC BY 4.0",
            "Kachuee et al., 2015, doi:10.24432/C5B602",
            has_patient_ids=False,
        ),
        Database(
            "pulsedb",
            "PulseDB, cut from MIMIC-III and VitalDB",
            None,
            "5,361 files",
            "ODbL 1.0 (MIMIC half), CC BY-NC-SA 4.0 (VitalDB half)",
            "Wang et al., Frontiers in Digital Health 4, 2023",
            has_patient_ids=True,
            how_to_get="Download PulseDB_MIMIC and PulseDB_Vital through the links at "
            "https://github.com/pulselabteam/PulseDB, then run "
            "`bpbench curate --db pulsedb --from DIR`.",
        ),
        Database(
            "local",
            "Your own WFDB, CSV, TSV, MAT, EDF and .vital files",
            None,
            "-",
            "-",
            "-",
            has_patient_ids=False,
            how_to_get="Run `bpbench curate --db local --from DIR` on your own folder.",
        ),
    )
}


def database(name: str) -> Database:
    if name not in DATABASES:
        raise UsageError(
            f"no database named '{name}'.{did_you_mean(name.lower(), DATABASES)}",
            f"The databases are {', '.join(DATABASES)}; `bpbench fetch --list` describes them.",
        )
    return DATABASES[name]
