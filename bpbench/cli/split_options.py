"""Flags that choose a split. One that is not given stays None, so that they can also filter."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bpbench.cli.options import SuiteName, refuse_beside_suite, suite_named
from bpbench.errors import UsageError

if TYPE_CHECKING:
    from bpbench.splitting.protocols import SplitSettings
    from bpbench.storage.datasets import Dataset
    from bpbench.storage.workspace import Workspace
    from bpbench.suites.suite import Suite


@dataclass(frozen=True)
class SplitFlags:
    protocol: Annotated[
        str | None,
        Option(
            "--protocol",
            metavar="NAME",
            help="subject (default), calibrated, temporal, or random, which leaks.",
        ),
    ] = None
    seeds: Annotated[
        list[int] | None,
        Option(
            "--seed",
            metavar="N",
            help="Of the split, and by default the training; repeatable. Default 0.",
        ),
    ] = None
    folds: Annotated[
        int | None,
        Option(
            "--folds", metavar="K", help="Cross-validate: test every subject in one of K folds."
        ),
    ] = None
    calibration_s: Annotated[
        float | None,
        Option(
            "--calibration-s",
            metavar="SECONDS",
            help="Kept signal that calibrates each test subject. Default 60.",
        ),
    ] = None
    calibration: Annotated[
        str | None,
        Option("--calibration", metavar="METHOD", help="offset (default) or finetune."),
    ] = None
    cuff_error: Annotated[
        float | None,
        Option(
            "--cuff-error", metavar="MMHG", help="The SD of each calibration's error. Default 0."
        ),
    ] = None
    calibration_gap_s: Annotated[
        float | None,
        Option(
            "--calibration-gap-s",
            metavar="SECONDS",
            help="Time after each calibration that is not tested. Default 0.",
        ),
    ] = None
    recalibrate_min: Annotated[
        float | None,
        Option("--recalibrate-min", metavar="N", help="Calibrate again every N minutes."),
    ] = None
    test_dataset: Annotated[
        str | None,
        Option("--test-dataset", metavar="NAME", help="Test on all of this other dataset."),
    ] = None
    split_file: Annotated[
        Path | None,
        Option("--split", metavar="FILE", help="Use the split that `split --output` wrote."),
    ] = None
    suite_name: SuiteName = None

    @cached_property
    def suite(self) -> "Suite | None":
        from bpbench.splitting.protocols import CALIBRATION_SETTINGS, flag

        if self.suite_name is not None:
            names = ("folds", "test_dataset", *CALIBRATION_SETTINGS)
            others = {flag(name): getattr(self, name) for name in names}
            refuse_beside_suite({"--seed": self.seeds, "--split": self.split_file, **others})
        return suite_named(self.suite_name)

    def open_dataset(self, workspace: "Workspace", name: str | None) -> "Dataset":
        from bpbench.storage.datasets import open_dataset

        if self.suite and name is None:
            return self.suite.open_dataset(workspace)
        return open_dataset(workspace, name)

    @property
    def given(self) -> bool:
        return any(value not in (None, []) for value in vars(self).values())

    def _for_each_seed(self) -> list[dict[str, Any]]:
        from bpbench.splitting.protocols import CALIBRATION_SETTINGS

        names = ("protocol", "folds", "test_dataset", *CALIBRATION_SETTINGS)
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return [given | {"seed": seed} for seed in dict.fromkeys(self.seeds or ())] or [given]

    def _check_calibration(self, protocol: str) -> None:
        from bpbench.errors import check_choice
        from bpbench.splitting.protocols import CALIBRATION_SETTINGS, CALIBRATIONS, flag

        if self.calibration is not None:
            check_choice("calibration", self.calibration, CALIBRATIONS)
        names = ("calibration", *CALIBRATION_SETTINGS)
        given = [flag(name) for name in names if getattr(self, name)]
        if protocol != "calibrated" and given:
            raise UsageError(
                f"the {protocol} protocol has no calibration.",
                f"Add --protocol calibrated, or leave out {' and '.join(given)}.",
            )

    def check(self) -> None:
        """Refuse what is wrong for any dataset, before a slow stage begins."""
        from bpbench.splitting.protocols import SplitSettings
        from bpbench.storage.splits import read_split

        protocol, *_ = (SplitSettings(**values).protocol for values in self._for_each_seed())
        if self.suite:
            protocol = self.suite.settings(self.protocol).protocol
        elif self.split_file:
            protocol = read_split(self.split_file)["settings"]["protocol"]
        self._check_calibration(protocol)

    def resolve(self, dataset: "Dataset") -> "list[SplitSettings]":
        """The settings of one split for each seed, with defaults for what was not given."""
        from bpbench.splitting.protocols import SplitSettings
        from bpbench.splitting.split_file import load_settings

        if self.suite:
            found = [self.suite.settings_for(dataset, self.protocol)]
        elif self.split_file:
            found = [load_settings(self.split_file, dataset, v) for v in self._for_each_seed()]
        else:
            found = [SplitSettings(**values) for values in self._for_each_seed()]
        self._check_calibration(found[0].protocol)
        return found

    def resolve_one(self, dataset: "Dataset") -> "SplitSettings":
        first, *others = self.resolve(dataset)
        if others:
            raise UsageError("this command works on one split.", "Give one --seed.")
        return first
