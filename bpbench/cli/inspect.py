"""`bpbench inspect`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.options import Common, DatasetName
from bpbench.cli.output import IMAGE_SUFFIXES, open_output, print_json, print_text
from bpbench.cli.source_options import Rate, SignalNames
from bpbench.errors import UsageError
from bpbench.sources.limits import given_rate

if TYPE_CHECKING:
    from bpbench.curation.explain import ExplainedWindow
    from bpbench.sources.recording import ReadOptions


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
        raise UsageError(f"a dataset's page is HTML, and {output} is not.", "End it in .html.")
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


def _show_window(
    common: Common, window: "ExplainedWindow", simulated: bool, output: Path | None
) -> None:
    from bpbench.arrays import WINDOW_S
    from bpbench.reporting.inspection import draw_windows, failure, verdict, window_page
    from bpbench.reporting.plotting import new_figure, save_figure

    output = output or _default_output(common, f"{window.record}-{window.start_s}")
    sentence = f"{'Simulated window' if simulated else 'Window'} {verdict(window)}"
    if output.suffix.lower() in IMAGE_SUFFIXES:
        with new_figure(11, 5) as figure:
            draw_windows(figure, [window], 1, WINDOW_S)
            figure.suptitle(sentence, wrap=True)
            save_figure(figure, output)
    else:
        _write_page(window_page(window, simulated), output)
    failed = [finding for finding in window.findings if not finding.passed]
    if common.json:
        facts = {"record": window.record, "start_s": window.start_s, "simulated": simulated}
        checks = [{"check": f.key, "measure": f.test.measure, "value": f.value} for f in failed]
        outcome = {"kept": window.reason == "kept", "reason": window.reason, "failed": checks}
        print_json(facts | outcome | {"output": output})
    elif str(output) != "-":
        lines = [f"  {failure(finding)}" for finding in failed]
        title = f"{window.record}, {window.start_s} to {window.start_s + WINDOW_S} s"
        others = ["Every check that it fails:", *lines] if len(lines) > 1 else []
        print_text("\n".join([title, sentence, *others, f"Wrote {output}"]))


def command(
    common: Common,
    record: Annotated[
        str | None,
        Argument(metavar="[RECORD]", help="A record of the dataset, a window_id, or a file."),
    ] = None,
    at_s: Annotated[
        float | None, Option("--at", metavar="SECONDS", help="The place in the record.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="FILE",
            help="HTML; for one place also .png, .pdf or .svg. Default: the workspace's reports/.",
        ),
    ] = None,
    dataset_name: DatasetName = None,
    fs_hz: Rate = None,
    signals: SignalNames = None,
) -> None:
    """Write a page on what curation kept and dropped; or on one place in a record, and why."""
    from bpbench.sources.channels import parse_signals
    from bpbench.sources.recording import ReadOptions

    if common.json and str(output) == "-":
        raise UsageError("the page and --json cannot both go to standard output.", "Name a file.")
    if record is None and at_s is None:
        _show_dataset(common, dataset_name, output)
        return
    if at_s is None and (named := re.fullmatch(r"(.+)@(\d+)", record or "")):
        record, at_s = named[1], float(named[2])
    if record is None or at_s is None:
        raise UsageError(
            "one place needs both a record and a time.",
            "Run `bpbench inspect RECORD --at SECONDS`, or `bpbench inspect` for the dataset.",
        )
    options = ReadOptions(parse_signals(signals), given_rate(fs_hz))
    _show_window(common, *_find_window(common, dataset_name, record, at_s, options), output)
