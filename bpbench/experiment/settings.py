"""An experiment: which data, which splits of it, and which models to train on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from bpbench.curation.recipe import Recipe, load_recipe
from bpbench.curation.stage import SourceSettings
from bpbench.errors import UsageError, check_choice
from bpbench.evaluation.jobs import TrainingOptions
from bpbench.experiment.suite_file import SuiteFile
from bpbench.sources.cohort import Cohort
from bpbench.spelling import setting
from bpbench.splitting.protocols import SCORED_PARTS, SplitSettings
from bpbench.storage.runs import SuiteInfo


@dataclass(frozen=True)
class Download:
    """How much of a database to download, and from where."""

    subjects: int | None = None
    max_hours: float | None = None
    everything: bool = False
    mirror: str | None = None
    connections: int = 8
    timeout: float = 20.0
    """The seconds for which a connection may be silent."""


@dataclass(frozen=True)
class Data:
    """Which records make the dataset, and how they are read and cleaned."""

    db: str | None = None
    """None means `local` if there is a source, and otherwise the one database that was fetched."""
    source: Path | None = None
    """A folder, a ZIP or one file. None means the files that `fetch` downloads."""
    name: str | None = None
    """The dataset's. None names it after the database and the recipe."""
    recipe: Recipe = field(default_factory=lambda: load_recipe("standard"))
    bounds: Mapping[str, object] = field(default_factory=dict)
    """Bounds on `sbp`, `dbp` and `pp` that replace the recipe's."""
    reading: SourceSettings = field(default_factory=SourceSettings)
    cohort: Cohort = field(default_factory=Cohort)
    download: Download = Download()

    def __post_init__(self) -> None:
        if self.source and self.download != Download():
            raise UsageError(
                f"{setting('source')} reads local files, so nothing is fetched.",
                "Leave out the settings of `fetch`. To choose among the local files, use "
                f"{setting('records')}.",
            )


@dataclass(frozen=True)
class Suite:
    """What a suite file adds to an experiment: a name, and a definition that identifies it."""

    path: Path
    argument: str
    """What `--suite` takes to mean this one."""
    keys: SuiteFile
    info: SuiteInfo
    base_definition: str
    """The definition without `subjects_from`. Up to format 2, datasets and runs stored this."""
    trainer: "Experiment | None" = None
    """Another suite, whose models are also tested on this one."""

    @property
    def labels(self) -> list[dict[str, object]]:
        """Its label, and the one that it had up to format 2."""
        return [self.info.label, replace(self.info, definition=self.base_definition).label]

    def split_settings(self, protocol: str) -> SplitSettings:
        return self.keys.split_settings(protocol, self.info.label)


@dataclass(frozen=True)
class Experiment:
    """All that decides a result. Flags, a suite file and Python keywords each give one."""

    data: Data = field(default_factory=Data)
    splits: tuple[SplitSettings, ...] = (SplitSettings(),)
    """One for each seed; or for a suite, one for each protocol."""
    training: TrainingOptions = field(default_factory=TrainingOptions)
    split_file: Path | None = None
    """Another lab's split, from which `splits` was read. The data must match it."""
    suite: Suite | None = None
    on: str = "test"
    """The part that is scored. With `validation`, no model is ever run on the test part."""

    def __post_init__(self) -> None:
        check_choice("part", self.on, SCORED_PARTS)

    @property
    def protocols(self) -> list[str]:
        return list(dict.fromkeys(split.protocol for split in self.splits))
