"""Flags that choose a split. One that is not given stays None, so that they can also filter."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from bpbench.cli.options import SuiteName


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
    seed: Annotated[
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
        Option("--calibration", metavar="METHOD", help="offset (default), shrunk or finetune."),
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
    split: Annotated[
        Path | None,
        Option("--split", metavar="FILE", help="Use the split that `split --output` wrote."),
    ] = None
    suite: SuiteName = None
    on: Annotated[
        str | None,
        Option(
            "--on", metavar="PART", help="Score test (default), or validation to develop a model."
        ),
    ] = None
