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
            help="Choose how the data is split. subject tests on subjects who were not used in "
            "training. calibrated does the same, but first gives the model a known pressure "
            "of each test subject. temporal tests on the end of each training subject's "
            "recordings. random shuffles all the windows, which leaks test data into "
            "training. Default: subject. Commands that show stored runs use the flags in "
            "this section as filters.",
        ),
    ] = None
    seed: Annotated[
        list[int] | None,
        Option(
            "--seed",
            metavar="N",
            help="Use this random seed for the split and, unless --train-seed is given, for "
            "training. Repeat the flag to use several seeds. Default: 0.",
        ),
    ] = None
    folds: Annotated[
        int | None,
        Option(
            "--folds",
            metavar="K",
            help="Use K-fold cross-validation, so that every subject is tested once. Default: a "
            "single split.",
        ),
    ] = None
    calibration_s: Annotated[
        float | None,
        Option(
            "--calibration-s",
            metavar="SECONDS",
            help="With --protocol calibrated, use this many seconds of each test subject's kept "
            "signal for calibration. Default: 60.",
        ),
    ] = None
    calibration: Annotated[
        str | None,
        Option(
            "--calibration",
            metavar="METHOD",
            help="Choose how a model is calibrated. offset subtracts the error that the model "
            "made at the calibration. shrunk subtracts only a fraction of that error. "
            "finetune trains the network further on the calibration data. Default: offset.",
        ),
    ] = None
    cuff_error: Annotated[
        float | None,
        Option(
            "--cuff-error",
            metavar="MMHG",
            help="Imitate an inexact cuff by adding a random error to each calibration reading. "
            "Give the error's standard deviation in mmHg. Default: 0.",
        ),
    ] = None
    calibration_gap_s: Annotated[
        float | None,
        Option(
            "--calibration-gap-s",
            metavar="SECONDS",
            help="Leave this many seconds after each calibration out of the test set. Default: 0.",
        ),
    ] = None
    recalibrate_min: Annotated[
        float | None,
        Option(
            "--recalibrate-min",
            metavar="N",
            help="Calibrate again every N minutes. Default: calibrate only once.",
        ),
    ] = None
    test_dataset: Annotated[
        str | None,
        Option(
            "--test-dataset",
            metavar="NAME",
            help="Test on the whole of this second dataset. Default: test on a part of the "
            "dataset that is used for training.",
        ),
    ] = None
    split: Annotated[
        Path | None,
        Option(
            "--split",
            metavar="FILE",
            help="Use the split saved in this file by `bpbench split --output`.",
        ),
    ] = None
    suite: SuiteName = None
    on: Annotated[
        str | None,
        Option(
            "--on",
            metavar="PART",
            help="Choose which set is scored: test or validation. Use validation while you "
            "develop a model, so that the test set stays unseen. Default: test.",
        ),
    ] = None
