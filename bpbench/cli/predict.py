"""`bpbench predict`."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bpbench.cli.options import Common, RegistryFiles
from bpbench.cli.output import IMAGE_SUFFIXES, open_output, print_json, write_through
from bpbench.cli.source_options import Rate, SignalNames
from bpbench.console import log
from bpbench.errors import BpbenchError, RecordError, UsageError, counted
from bpbench.sources.limits import given_rate
from bpbench.text.escape import csv_text, one_line

if TYPE_CHECKING:
    from bpbench.prediction.estimates import Estimate
    from bpbench.prediction.recordings import Estimator
    from bpbench.sources.recording import Listing, ReadOptions, RecordRef

_NOT_FOR_CARE = "For research only, not for patient care."
_FIRST_COLUMNS = b"time_s,sbp,dbp,map,quality"
"""As released. A new column goes after them, since a program may read these by position."""
_TOO_SHORT = ("the recording is too short.", "An estimate needs 6 s of signal.")
_NONE_READ = ("every record was skipped.", "The warnings above say why.")

Write = Callable[[str, Iterable["Estimate"]], list["Estimate"]]
"""Writes a record's estimates as they come, and returns them."""
Table = AbstractContextManager[Write]


def _csv_cell(text: str) -> str:
    cell = io.StringIO()
    csv.writer(cell, lineterminator="").writerow([csv_text(one_line(text))])
    return cell.getvalue()


@contextmanager
def _table(output: Path | None, as_json: bool, to_the_end: bool) -> Iterator[Write]:
    """Open the CSV, the JSON or both. A reader that leaves stops the work, unless `to_the_end`."""
    objects: list[dict[str, Any]] = []
    with open_output(output) as file:
        send = partial(write_through, file) if to_the_end else file.write
        as_csv = output is not None or not as_json

        def write(record: str, estimates: Iterable["Estimate"]) -> list["Estimate"]:
            rows, name = [], _csv_cell(record)
            for estimate in estimates:
                rows.append(estimate)
                if as_csv:
                    cells = ("" if cell is None else str(cell) for cell in vars(estimate).values())
                    send(f"{','.join(cells)},{name}\n".encode(errors="backslashreplace"))
                    file.flush()
            objects.extend(vars(row) | {"record": record} for row in rows if as_json)
            return rows

        if as_csv:
            send(_FIRST_COLUMNS + b",record\n")
        yield write
    if as_json:
        print_json(objects)


def _holds_no_recording(file: Path) -> bool:
    """Tell whether a file is empty, or is what an earlier `predict` wrote."""
    with file.open("rb") as opened:
        return opened.read(len(_FIRST_COLUMNS)) in (b"", _FIRST_COLUMNS)


def _find_records(
    paths: Sequence[str], options: "ReadOptions", output: Path | None, model: Path
) -> "Listing":
    """Find the records, and refuse an `output` that would replace one of them, or the model."""
    from bpbench.prediction.records import find_records, is_input
    from bpbench.sources.listing import without_file

    listing = find_records(paths, options)
    if not (output and output.is_file()):
        return listing
    if _holds_no_recording(output):
        return without_file(listing, output)
    if is_input(output, paths, listing) or output.resolve().is_relative_to(model.resolve()):
        raise UsageError(f"--output {output} is one of the inputs.", "Write to another file.")
    return listing


def _log_caveats(estimator: "Estimator", is_simulated: bool = False) -> str:
    readings = sum(map(len, estimator.readings.values()))
    caveats = [
        *(["The model was trained on simulated data."] if estimator.trained.simulated else []),
        *(["The recording is simulated."] if is_simulated else []),
        f"Calibrated with {counted(readings, 'cuff reading')}." if readings else "Not calibrated.",
        _NOT_FOR_CARE,
    ]
    log(text := " ".join(caveats))
    return text


def _predict_one(estimator: "Estimator", ref: "RecordRef", table: Table, plot: Path | None) -> bool:
    """Write each estimate as soon as it is made. Return whether any is good."""
    from bpbench.prediction.estimates import GOOD

    recording, stream = estimator.open(ref)
    caveats = _log_caveats(estimator, recording.simulated)
    with table as write:
        rows = write(ref.record, stream)
    estimator.log_losses(ref, recording)
    if not rows:
        raise BpbenchError(*_TOO_SHORT)
    line = estimator.log_comparison(ref, rows, whole_line=bool(plot))
    if plot:
        from bpbench.reporting.plots.trend import save_trend

        save_trend(rows, line, f"{estimator.trained.entry.name}. {caveats}", plot)
    return any(row.quality == GOOD for row in rows)


def _predict_many(estimator: "Estimator", listing: "Listing", table: Table) -> bool:
    """Write each record once it is whole, or skip it. Return whether any estimate is good."""
    from bpbench.prediction.estimates import GOOD
    from bpbench.prediction.records import reason_for

    _log_caveats(estimator)
    done = simulated = good = 0
    with table as write:
        for ref in listing.records:
            try:
                recording, stream = estimator.open(ref)
                if not (rows := list(stream)):
                    raise RecordError(*_TOO_SHORT)
            except RecordError as error:
                log(f"warning: skipped {ref.record}: {reason_for(error)}")
                continue
            write(ref.record, rows)
            estimator.log_losses(ref, recording)
            estimator.log_comparison(ref, rows)
            if not (is_good := any(row.quality == GOOD for row in rows)):
                log(
                    f"warning: {ref.record}: no part of the signal was good enough for an estimate."
                )
            done, simulated, good = done + 1, simulated + recording.simulated, good + is_good
        if not done:
            raise BpbenchError(*_NONE_READ)
    skipped = len(listing.records) + len(listing.skipped) - done
    note = f" ({simulated:,} simulated)" if simulated else ""
    log(f"Wrote the rows of {counted(done, 'record')}{note}, and skipped {skipped:,}.")
    return good > 0


def command(
    common: Common,
    paths: Annotated[
        list[str],
        Argument(
            metavar="RECORD...|-",
            help="The recordings to read: one or more records, files or folders. Give - to read "
            "one recording from standard input.",
        ),
    ],
    model_name: Annotated[
        str,
        Option(
            "--model",
            metavar="NAME|FILE",
            help="Use this trained model. Give the name of a model trained in this workspace, an "
            "exported .onnx or .zip file, a run's fingerprint, or a run's folder.",
        ),
    ] = "kamanditya2024",
    dataset: Annotated[
        str | None,
        Option(
            "--dataset",
            metavar="NAME",
            help="Use the model that was trained on this dataset. Default: any dataset.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="FILE",
            help="Write the estimates to this CSV file. Default: standard output.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(
            "--plot",
            metavar="FILE",
            help="Plot the estimates against time, and save the plot in this .png, .pdf or .svg "
            "file. This flag works for one record only.",
        ),
    ] = None,
    calibrate: Annotated[
        list[str] | None,
        Option(
            "--calibrate",
            metavar="[RECORD=]SBP/DBP[@SECONDS]",
            help="Calibrate the model with a cuff reading in mmHg. For example, 120/80 is a "
            "reading at the start of the recording, and 120/80@300 is a reading after 300 s. "
            "With several records, name the record first, as in bed4=120/80. Repeat the flag "
            "to give several readings. Default: no calibration.",
        ),
    ] = None,
    fs_hz: Rate = None,
    signals: SignalNames = None,
    registry: RegistryFiles = None,
) -> None:
    """Estimate blood pressure every 2 s with a model. For research only, not for patient care."""
    from bpbench.models.portable.files import is_model_file
    from bpbench.prediction.cuff import parse_reading, readings_by_record
    from bpbench.prediction.recordings import Estimator
    from bpbench.prediction.trained import open_trained
    from bpbench.sources.channels import parse_signals
    from bpbench.sources.recording import ReadOptions

    if plot and plot.suffix.lower() not in IMAGE_SUFFIXES:
        raise UsageError(
            f"cannot save a plot as {plot}.", "Give a file name that ends in .png, .pdf or .svg."
        )
    texts = (text.rpartition("=") for text in calibrate or ())
    given = [(name, parse_reading(reading)) for name, _, reading in texts]
    output = output.expanduser() if output and str(output) != "-" else None
    path = Path(model_name).expanduser()
    if not is_model_file(path):
        from bpbench.leaderboard.query import find_model

        path = find_model(common.workspace, model_name, dataset)
    elif dataset:
        raise UsageError("--dataset has no meaning with a model file.", "Leave it out.")

    options = ReadOptions(parse_signals(signals), given_rate(fs_hz))
    listing = _find_records(paths, options, output, path)
    for each in listing.skipped:
        log(f"warning: skipped {each.record}: {each.reason}")
    if not (names := [ref.record for ref in listing.records]):
        raise BpbenchError(*_NONE_READ)
    if plot and len(names) > 1:
        raise UsageError(
            f"--plot {plot} draws one record, and {len(names):,} were given.",
            "Name one record, or leave out --plot.",
        )
    readings = readings_by_record(given, names)
    estimator = Estimator(open_trained(path, registry or ()), options, readings, len(names) > 1)
    table = _table(output, common.json, to_the_end=bool(plot))
    if len(names) == 1:
        has_good = _predict_one(estimator, listing.records[0], table, plot)
    else:
        has_good = _predict_many(estimator, listing, table)
    if problem := estimator.model.problem():
        log(f"warning: {estimator.trained.entry.name}: {problem}")
    if not has_good:
        raise BpbenchError(
            "no part of the signal was good enough for an estimate.",
            "The quality column says why. Check --signals and --fs.",
        )
