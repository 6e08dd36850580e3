"""`bpbench export`."""

import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bpbench.cli.board_options import selected_runs
from bpbench.cli.options import Common, DatasetName, given
from bpbench.cli.output import open_output, print_json
from bpbench.cli.segment_options import SegmentFlags
from bpbench.cli.split_options import SplitFlags
from bpbench.console import log
from bpbench.errors import UsageError, counted
from bpbench.spelling import flag

if TYPE_CHECKING:
    from bpbench.evaluation.example_sources import Columns
    from bpbench.splitting.splits import Split
    from bpbench.storage.datasets import Dataset


class What(StrEnum):
    windows = "windows"
    segments = "segments"
    predictions = "predictions"
    results = "results"
    records = "records"
    subjects = "subjects"
    model = "model"


class Format(StrEnum):
    csv = "csv"
    npz = "npz"
    gzip = "csv.gz"
    parquet = "parquet"
    xlsx = "xlsx"
    mat = "mat"


@dataclass(frozen=True)
class Content(SegmentFlags):
    what: Annotated[
        What,
        Option(
            "--what",
            help="Choose what to write. windows, segments, predictions, records and subjects are "
            "tables. results is a ZIP file of runs, which another lab can rank with "
            "`leaderboard --results`. model is a trained model, as an .onnx or .zip file.",
        ),
    ] = What.windows
    model: Annotated[
        str | None,
        Option(
            "--model",
            metavar="NAME",
            help="Choose the model to export. --what predictions and --what model need this flag. "
            "For results and subjects, it limits the export to this model. For segments, it "
            "prepares them as this model's input.",
        ),
    ] = None
    budget: Annotated[
        str | None,
        Option(
            "--budget",
            metavar="NAME",
            help="If a model was trained with several budgets, use the run with this budget: "
            "quick, standard or paper.",
        ),
    ] = None
    train_seed: Annotated[
        int | None,
        Option(
            "--train-seed",
            metavar="N",
            help="If a model was trained with several seeds, use the run with this training seed. "
            "This flag applies to --what predictions and --what model.",
        ),
    ] = None
    test_labels: Annotated[
        bool,
        Option(
            "--test-labels",
            help="With --what segments, also write the labels of the test set. By default they "
            "are left empty.",
        ),
    ] = False
    paired: Annotated[
        bool,
        Option(
            "--paired",
            help="With --what segments, add to each segment a calibration (a known pressure) of "
            "the same subject.",
        ),
    ] = False
    fold: Annotated[
        int | None,
        Option(
            "--fold",
            metavar="I",
            help="With --folds, export this fold of the cross-validation, counting from 0. "
            "Default: every fold for predictions, and otherwise the first fold.",
        ),
    ] = None

    def check(self) -> None:
        unused = {
            What.windows: ("model", "budget", "train_seed", "mode", "seconds", "paired"),
            What.segments: ("budget", "train_seed"),
            What.predictions: ("mode", "seconds", "paired"),
            What.results: ("mode", "seconds", "train_seed", "fold", "paired"),
            What.records: ("model", "budget", "train_seed", "mode", "seconds", "paired", "fold"),
            What.subjects: ("mode", "seconds", "train_seed", "fold", "paired"),
            What.model: ("mode", "seconds", "paired", "test_labels"),
        }[self.what]
        for name in unused:
            if (value := getattr(self, name)) is not None and value is not False:
                raise UsageError(
                    f"{flag(name)} has no meaning with --what {self.what}.",
                    "Leave it out, or choose another --what.",
                )


def _predictions(
    dataset: "Dataset", split: "Split | None", content: Content, calibration: str | None
) -> "Iterator[Columns]":
    from bpbench.exchange.export_tables import prediction_table
    from bpbench.leaderboard.query import find_runs, tested_dataset
    from bpbench.splitting.protocols import SplitSettings

    if content.model is None:
        raise UsageError(
            "--what predictions needs to know which model's predictions to write.",
            "Name the model with --model.",
        )
    runs = find_runs(dataset, content.model, split, content.budget, calibration, content.train_seed)
    if content.fold is not None:
        SplitSettings(folds=len(runs)).check_fold(content.fold)
        runs = (runs[content.fold],)
    return prediction_table(tested_dataset(dataset, runs[0]), runs)


def _subjects(dataset: "Dataset", content: Content, flags: SplitFlags) -> "Iterator[Columns]":
    from bpbench.exchange.subject_table import subject_table
    from bpbench.leaderboard.named_rows import boards_with, rows_named
    from bpbench.reporting.notes import title

    names = [] if content.model is None else [content.model]
    with selected_runs(dataset.workspace, flags, dataset.name, content.budget) as (workspace, runs):
        board, *others = boards_with(workspace, runs, names)
    if others:
        log(
            f"Using the leaderboard of {title(board)}. To choose another, give the split flags or "
            "--budget."
        )
    return subject_table(workspace, rows_named(board, names[0]) if names else board.rows)


def _table(
    dataset: "Dataset", split: "Split | None", content: Content, calibration: str | None, flat: bool
) -> "Iterator[Columns]":
    from bpbench.exchange import export_tables
    from bpbench.models.registry import load_registry
    from bpbench.splitting.protocols import SplitSettings

    if content.what == What.records:
        return export_tables.record_table(dataset)
    if content.what == What.predictions:
        return _predictions(dataset, split, content, calibration)
    fold, settings = content.fold or 0, split.settings if split else SplitSettings()
    settings.check_fold(fold)
    if content.fold is None and settings.folds > 1:
        log(f"This is fold 0 of {settings.folds}; --fold chooses another.")
    if split is None:
        return export_tables.window_table(dataset)
    if content.what == What.windows:
        return export_tables.split_window_table(split, fold)
    spec = content.resolve(dataset)
    model_takes = content.model and load_registry(content.registry).get(content.model).paired
    paired = model_takes or int(content.paired)
    pieces = export_tables.segment_table(split, fold, spec, content.test_labels, paired=paired)
    return (
        (export_tables.flat_segments(piece, spec, dataset) for piece in pieces) if flat else pieces
    )


def _results(
    common: Common, content: Content, flags: SplitFlags, dataset: str | None, path: Path | None
) -> None:
    from bpbench.errors import check_choice
    from bpbench.exchange.results import export_results
    from bpbench.leaderboard.query import choose_runs, run_filters, runs_of_models
    from bpbench.models.protocol import BUDGETS

    if path is None or path.suffix.lower() != ".zip":
        raise UsageError("results are written as a ZIP file.", "Give --output FILE.zip.")
    if content.budget is not None:
        check_choice("budget", content.budget, BUDGETS)
    workspace = common.workspace
    wanted = run_filters(workspace, dataset, given(flags), every_protocol=True)
    runs = choose_runs(workspace, wanted, content.budget, flags.calibration)
    runs = runs if content.model is None else runs_of_models(runs, [content.model])
    with open_output(path) as file:
        runs = export_results(workspace, runs, file)
    simulated = any(run.dataset.simulated for run in runs)
    log(f"Wrote {counted(len(runs), 'run')}{' on simulated data' if simulated else ''} to {path}.")
    if common.json:
        written = {"what": content.what, "format": "zip", "output": path}
        print_json(written | {"rows": len(runs), "simulated": simulated})


def _model(
    common: Common, content: Content, flags: SplitFlags, dataset: str | None, path: Path | None
) -> None:
    from bpbench.leaderboard.query import run_filters
    from bpbench.models.portable.card import is_archive
    from bpbench.models.portable.files import is_model_file
    from bpbench.models.portable.folders import packed
    from bpbench.prediction.exporting import as_onnx, choose_run, dataset_of, stored_provenance
    from bpbench.storage.runs import model_folder

    if content.model is None:
        raise UsageError(
            "--what model needs to know which model to write.", "Name the model with --model."
        )
    if path is None or not is_model_file(path):
        raise UsageError(
            "a model is written as an ONNX file, or as a ZIP file if it cannot be converted to "
            "ONNX.",
            "Give --output FILE.onnx or --output FILE.zip.",
        )
    workspace = common.workspace
    wanted = run_filters(workspace, dataset, given(flags), every_protocol=True)
    if "on" not in given(flags):
        # A training is the same, whichever part it was scored on.
        del wanted["on"]
    choices = {"budget": content.budget, "train_seed": content.train_seed, "fold": content.fold}
    run = choose_run(workspace, content.model, wanted, flags.calibration, choices)
    folder, data = model_folder(workspace, run.fingerprint), dataset_of(workspace, run)
    provenance = stored_provenance(workspace, run, data)
    onnx = None if is_archive(path) else as_onnx(folder, provenance, data, content.registry or ())
    with open_output(path) as file:
        file.write(onnx.content if onnx else packed(folder, provenance))
    simulated = provenance.exposure.simulated
    log(f"Wrote {run.model}{', trained on simulated data,' if simulated else ''} to {path}.")
    if onnx:
        examples = counted(onnx.examples, "segment" if data else "simulated segment")
        log(
            f"On {examples}, the exported model's predictions differ from the original's by at "
            f"most {onnx.difference_mmhg:.2g} mmHg."
        )
    if common.json:
        written = {"what": content.what, "format": "onnx" if onnx else "zip", "output": path}
        about = {"model": run.model, "run": run.fingerprint, "dataset": run.dataset.name}
        about |= {name: getattr(run, name) for name in choices}
        checked = {"difference_mmhg": onnx.difference_mmhg if onnx else None}
        print_json(written | about | checked | {"simulated": simulated})


def command(
    common: Common,
    content: Content,
    split_flags: SplitFlags,
    dataset_name: DatasetName = None,
    file_format: Annotated[
        Format | None,
        Option(
            "--format",
            help="Write the table in this format. Default: the format that the extension of "
            "--output names, or else csv.",
        ),
    ] = None,
    output: Annotated[
        str,
        Option(
            "--output",
            metavar="FILE|-",
            help="Write to this file. Give - to write to standard output.",
        ),
    ] = "-",
) -> None:
    """Export a table of data or predictions, a results file for another lab, or a model."""
    from bpbench.exchange import export_files
    from bpbench.experiment.build import build_experiment
    from bpbench.experiment.datasets import only_split, stored_dataset

    content.check()
    path = None if output == "-" else Path(output).expanduser()
    if content.what == What.results:
        if file_format:
            raise UsageError("results are always written as a ZIP file.", "Leave out --format.")
        _results(common, content, split_flags, dataset_name, path)
        return
    if content.what == What.model:
        if file_format:
            raise UsageError(
                "a model's format is chosen by the extension of --output.", "Leave out --format."
            )
        _model(common, content, split_flags, dataset_name, path)
        return
    chosen = export_files.choose_table_format(file_format, path)
    if chosen != "csv" and path is None and (common.json or sys.stdout.isatty()):
        cause = "--json needs standard output" if common.json else "standard output is a terminal"
        raise UsageError(f"{chosen} is a binary format, and {cause}.", "Give --output FILE.")
    experiment = build_experiment(given(split_flags), stored_in=common.workspace)
    dataset = stored_dataset(common.workspace, experiment, dataset_name)
    if content.what == What.records and (unused := sorted(given(split_flags).keys() - {"suite"})):
        raise UsageError(f"{flag(unused[0])} has no meaning with --what records.", "Leave it out.")
    if split_flags.on and content.what in (What.windows, What.segments):
        raise UsageError(
            f"--what {content.what} writes every part of the split.", "Leave out --on."
        )
    if content.what == What.subjects:
        pieces = _subjects(dataset, content, split_flags)
    else:
        needs_split = given(split_flags) or content.what == What.segments
        split = only_split(experiment, dataset) if needs_split else None
        flat = chosen not in ("npz", "mat")
        pieces = _table(dataset, split, content, split_flags.calibration, flat)
    if dataset.simulated:
        log("The data is simulated.")
    if common.json and path is None:
        print_json(export_files.as_rows(pieces))
        return
    with open_output(path) as file:
        if chosen == "npz":
            # /tmp is often small on a cluster's nodes.
            root = common.workspace.root
            rows = export_files.write_npz(pieces, file, root if os.access(root, os.W_OK) else None)
        else:
            rows = export_files.WRITERS[chosen](pieces, file)
    if common.json:
        written = {"what": content.what, "format": chosen, "output": path}
        print_json(written | {"rows": rows, "simulated": dataset.simulated})
    elif path:
        log(f"Wrote {counted(rows, content.what[:-1])} to {path}.")
