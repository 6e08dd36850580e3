"""What a model file says about itself. docs/formats.md describes each key."""

from pathlib import Path
from typing import Annotated, Final

from pydantic import Field

from bpbench.errors import UsageError
from bpbench.models.entry import Entry
from bpbench.segmentation.spec import InputSpec
from bpbench.text.keys import Keys, Name

MOST_BYTES: Final = 2**31 - 1
"""Of a file, and of all that it unpacks to. Protocol Buffers, and so ONNX, can hold no more."""

_Three = tuple[float, float, float]
_Scale = Annotated[float, Field(gt=0)]


class Cohort(Keys):
    """The training and validation subjects of one training."""

    dataset: str
    fingerprint: str
    db: str
    simulated: bool
    subjects_guessed: bool
    sources: tuple[str, ...]
    """The databases that first recorded these subjects, such as `mimic3` for UCI's."""
    split: str
    fold: int
    subjects: tuple[str, ...]
    records: tuple[str, ...]
    """These two hold hashes, which `evaluation.exposure` makes."""


class Exposure(Keys):
    """All the data that a model's weights have learned from."""

    cohorts: tuple[Cohort, ...] = ()
    """One for each training by bpbench, the earliest first."""
    pretrained_on: tuple[Name, ...] = ()
    """Databases of which any subject may have been used."""
    unknown: bool = False
    """The weights began in a file that does not say what they learned from."""

    @property
    def simulated(self) -> bool:
        return any(cohort.simulated for cohort in self.cohorts)


class Provenance(Keys):
    """The run that a model came from."""

    run: str
    protocol: str
    budget: str | None
    train_seed: int | None
    fold: int
    folds: int
    cut_short: bool
    versions: dict[str, str]
    curation_version: int
    usual_pat_s: tuple[float, float] | None
    """`predict` needs these two, to measure a recording as the training data was measured."""
    exposure: Exposure


class Networks(Keys):
    """What fine-tuning needs to know of a model's Keras networks, beside their weights."""

    layers: dict[str, list[str]]
    """For each network, by its role, a description of each layer."""
    centre_mmhg: _Three
    scale_mmhg: tuple[_Scale, _Scale, _Scale]


class Card(Keys):
    model: Name
    input: InputSpec | None
    calibration_segments: int = Field(ge=0, le=12)
    """0 if the model takes no calibration."""
    provenance: Provenance | None
    networks: Networks | None = None


def card_of(entry: Entry, provenance: Provenance | None = None) -> Card:
    return Card(
        model=entry.name,
        input=entry.input,
        calibration_segments=entry.paired,
        provenance=provenance,
    )


def refused(path: Path, cause: str) -> UsageError:
    return UsageError(
        f"cannot use the model file {path}: {' '.join(cause.split())[:400].rstrip('.')}.",
        "Copy it again, or ask its author for a new one. `bpbench export --what model` writes one.",
    )


def check_file(path: Path) -> None:
    """Refuse a model file that is missing or too large, before it is read."""
    if not path.is_file():
        raise UsageError(
            f"there is no model file {path}.",
            "`bpbench export --what model` writes one. In a registry, give the path of `weights` "
            "relative to the registry file's folder.",
        )
    if (size := path.stat().st_size) > MOST_BYTES:
        raise refused(path, f"it is too large: {size:,} bytes, over the limit of {MOST_BYTES:,}")


def is_archive(path: Path | str) -> bool:
    return Path(path).suffix.lower() == ".zip"
