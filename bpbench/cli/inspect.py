"""`bpbench inspect`."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.board_options import OnlyBudget, selected_runs
from bpbench.cli.options import Common, DatasetName, given
from bpbench.cli.output import IMAGE_SUFFIXES, open_output, print_json, print_text
from bpbench.cli.source_options import Rate, SignalNames
from bpbench.cli.split_options import SplitFlags
from bpbench.errors import UsageError
from bpbench.sources.limits import given_rate
from bpbench.spelling import flag

if TYPE_CHECKING:
    from bpbench.curation.explain import ExplainedWindow
    from bpbench.leaderboard.board import Board
    from bpbench.leaderboard.one_window import WindowPrediction
    from bpbench.sources.recording import ReadOptions
    from bpbench.storage.datasets import Dataset


def _write_page(page: str, output: Path) -> None:
    with open_output(None if str(output) == "-" else output) as file:
        file.write(page.encode(errors="backslashreplace"))


def _default_output(common: Common, name: str) -> Path:
    safe = re.sub(r"[^\w.+-]+", "-", name)[-100:]
    return common.workspace.root / "reports" / f"inspect-{safe}.html"


def _show_dataset(common: Common, name: str | None, output: Path | None) -> None:
    from bpbench.curation.drop_report import drop_report_content, format_flow
    from bpbench.curation.summary import summarise
    from bpbench.reporting.inspection import dataset_page, write_charts
    from bpbench.storage.datasets import open_dataset

    if output and output.suffix.lower() in IMAGE_SUFFIXES:
        raise UsageError(
            f"the report on a dataset is an HTML page, so it cannot be saved as {output}.",
            "Give a file name that ends in .html.",
        )
    dataset = open_dataset(common.workspace, name)
    summary, output = summarise(dataset), output or _default_output(common, dataset.name)
    _write_page(dataset_page(dataset, summary), output)
    page = output.expanduser()
    charts = (
        write_charts(dataset, summary, page) if page.is_file() and not page.is_symlink() else []
    )
    facts = drop_report_content(dataset)
    if common.json:
        spreads = {name: {"mean": s.mean, "sd": s.sd} for name, s in summary.spreads.items()}
        timings = [vars(timing) for timing in summary.timings]
        print_json(
            facts | {"kept": spreads, "per_record": timings, "output": output, "charts": charts}
        )
    elif str(output) != "-":
        written = (f"Wrote {path}" for path in (output, *charts))
        print_text("\n".join([format_flow(facts), "", *written]))


def _find_window(
    common: Common, name: str | None, record: str, at_s: float, options: "ReadOptions"
) -> "tuple[ExplainedWindow, bool]":
    """The window, and whether it is simulated. A dataset's record comes before a file."""
    from bpbench.curation.explain import explain_recorded, explain_stored, find_record
    from bpbench.curation.recipe import load_recipe
    from bpbench.sources.opening import holder_of, open_fullest, record_at
    from bpbench.storage.datasets import open_dataset

    try:
        dataset = open_dataset(common.workspace, name)
        number = find_record(dataset, record)
    except UsageError:
        if name or not holder_of(Path(record)):
            raise
        recording, roles = open_fullest(record_at(Path(record)), options)
        window = explain_recorded(record, recording, load_recipe("standard"), at_s, roles)
        return window, recording.simulated
    return explain_stored(dataset, number, at_s), dataset.simulated


def _tested_dataset(common: Common, name: str | None, flags: SplitFlags) -> "Dataset":
    from bpbench.experiment.build import build_experiment
    from bpbench.experiment.datasets import stored_dataset

    experiment = build_experiment(given(suite=flags.suite), stored_in=common.workspace)
    return stored_dataset(common.workspace, experiment, flags.test_dataset or name)


def _show_predictions(
    common: Common,
    name: str | None,
    place: tuple[str, float],
    models: Sequence[str],
    flags: SplitFlags,
    budget: str | None,
    output: Path | None,
) -> None:
    """Show a window with the stored predictions of the first board that has all the models."""
    from bpbench.arrays import WINDOW_S
    from bpbench.curation.explain import explain_stored, find_record
    from bpbench.leaderboard.named_rows import boards_with, row_named
    from bpbench.leaderboard.one_window import window_prediction
    from bpbench.storage.windows import window_keys

    (record, at_s), dataset = place, _tested_dataset(common, name, flags)
    try:
        number = find_record(dataset, record)
    except UsageError as error:
        if not Path(record).exists():
            raise
        fix = "--model shows stored predictions. For a file, use `bpbench predict`."
        raise UsageError(error.cause, fix) from None
    window = explain_stored(dataset, number, at_s)
    trained_on = name if flags.test_dataset else None
    with selected_runs(common.workspace, flags, trained_on, budget) as (workspace, runs):
        runs = [r for r in runs if (r.test_dataset or r.dataset).fingerprint == dataset.fingerprint]
        if not runs:
            raise UsageError(
                "no run with these flags was tested on the current version of dataset "
                f"'{dataset.name}'.",
                "Make one with `bpbench evaluate --model NAME`.",
            )
        board = boards_with(workspace, runs, models)[0]
    key = int(window_keys(number, window.start_s // WINDOW_S))
    predictions = [window_prediction(dataset, row_named(board, each), key) for each in models]
    _show_window(common, window, dataset.simulated, output, board, predictions)


def _show_window(
    common: Common,
    window: "ExplainedWindow",
    simulated: bool,
    output: Path | None,
    board: "Board | None" = None,
    predictions: "Sequence[WindowPrediction]" = (),
) -> None:
    from bpbench.arrays import WINDOW_S
    from bpbench.reporting.inspection import (
        draw_place,
        failure,
        prediction_content,
        prediction_lines,
        verdict,
        window_page,
    )
    from bpbench.reporting.plots.plotting import new_figure, save_figure

    output = output or _default_output(common, f"{window.record}-{window.start_s}")
    sentence = f"{'Simulated window' if simulated else 'Window'} {verdict(window)}"
    predicted = prediction_lines(board, predictions) if board else []
    if output.suffix.lower() in IMAGE_SUFFIXES:
        with new_figure(11, 5 + 0.15 * len(predicted)) as figure:
            draw_place(figure, window, predictions)
            figure.suptitle(sentence, wrap=True)
            if predicted:
                caption = "\n".join(textwrap.fill(line, 160) for line in predicted)
                figure.supxlabel(caption, x=0.01, ha="left", size=9)
            save_figure(figure, output)
    else:
        _write_page(window_page(window, simulated, predictions, predicted), output)
    failed = [finding for finding in window.findings if not finding.passed]
    if common.json:
        facts = {"record": window.record, "start_s": window.start_s, "simulated": simulated}
        checks = [{"check": f.key, "measure": f.test.measure, "value": f.value} for f in failed]
        outcome = {"kept": window.reason == "kept", "reason": window.reason, "failed": checks}
        if board:
            outcome |= {"protocol": board.sample.protocol, "split": board.sample.split}
            outcome |= {"predictions": list(map(prediction_content, predictions))}
        print_json(facts | outcome | {"output": output})
    elif str(output) != "-":
        lines = [f"  {failure(finding)}" for finding in failed]
        title = f"{window.record}, {window.start_s} to {window.start_s + WINDOW_S} s"
        others = ["Every check that it fails:", *lines] if len(lines) > 1 else []
        print_text("\n".join([title, sentence, *others, *predicted, f"Wrote {output}"]))


def command(
    common: Common,
    flags: SplitFlags,
    record: Annotated[
        str | None,
        Argument(
            metavar="[RECORD]",
            help="Show one 5 s window of this record. Give the name of a record in the dataset, a "
            "window_id (RECORD@SECONDS) or the path of a file. Default: report on the whole "
            "dataset.",
        ),
    ] = None,
    at_s: Annotated[
        float | None,
        Option(
            "--at",
            metavar="SECONDS",
            help="Show the window at this time, in seconds from the start of the record.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="FILE",
            help="Write the report to this HTML file. A single window can also be saved as .png, "
            ".pdf or .svg. Default: a file in the workspace's reports/ folder.",
        ),
    ] = None,
    models: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME",
            help="Also show this model's stored prediction for the window. Repeat the flag to "
            "show several models.",
        ),
    ] = None,
    budget: OnlyBudget = None,
    dataset_name: DatasetName = None,
    fs_hz: Rate = None,
    signals: SignalNames = None,
) -> None:
    """Report what curation kept and dropped, or plot one window and explain its outcome."""
    from bpbench.sources.channels import parse_signals
    from bpbench.sources.recording import ReadOptions

    if common.json and str(output) == "-":
        raise UsageError("the page and --json cannot both go to standard output.", "Name a file.")
    if not models and (unused := given(flags, budget=budget)):
        raise UsageError(
            f"{flag(next(iter(unused)))} chooses the leaderboard from which a model's prediction "
            "is taken, but no model was named.",
            "Add --model NAME, or leave it out.",
        )
    if record is None and at_s is None and not models:
        _show_dataset(common, dataset_name, output)
        return
    if at_s is None and (named := re.fullmatch(r"(.+)@(\d+)", record or "")):
        record, at_s = named[1], float(named[2])
    if record is None or at_s is None:
        raise UsageError(
            "to show one window, `inspect` needs both a record and a time.",
            "Run `bpbench inspect RECORD --at SECONDS`, or `bpbench inspect` for the dataset.",
        )
    if models:
        names = list(dict.fromkeys(models))
        _show_predictions(common, dataset_name, (record, at_s), names, flags, budget, output)
        return
    options = ReadOptions(parse_signals(signals), given_rate(fs_hz))
    _show_window(common, *_find_window(common, dataset_name, record, at_s, options), output)
