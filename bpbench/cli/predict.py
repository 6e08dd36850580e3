"""`bpbench predict`."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

from typer import Argument, Option

from bpbench.cli.options import Common, RegistryFiles
from bpbench.cli.output import IMAGE_SUFFIXES, open_output, print_json, write_through
from bpbench.cli.source_options import Rate, SignalNames
from bpbench.console import log
from bpbench.errors import BpbenchError, UsageError, counted
from bpbench.sources.limits import given_rate

if TYPE_CHECKING:
    from bpbench.prediction.estimates import Estimate

_NOT_FOR_CARE = "For research only, not for patient care."


def _written(
    estimates: Iterable["Estimate"], file: IO[bytes], to_the_end: bool
) -> Iterator["Estimate"]:
    """Write each estimate as it comes. A reader that leaves stops this, unless `to_the_end`."""
    write = partial(write_through, file) if to_the_end else file.write
    write(b"time_s,sbp,dbp,map,quality\n")
    for estimate in estimates:
        cells = ("" if value is None else str(value) for value in vars(estimate).values())
        write(",".join(cells).encode() + b"\n")
        file.flush()
        yield estimate


def command(
    common: Common,
    record: Annotated[
        str, Argument(metavar="RECORD|-", help="The signals: a record, a file, or - for a pipe.")
    ],
    model_name: Annotated[
        str,
        Option(
            "--model",
            metavar="NAME|FILE",
            help="A model trained here, an exported .onnx or .zip file, a run, or its folder.",
        ),
    ] = "kamanditya2024",
    dataset: Annotated[
        str | None, Option("--dataset", metavar="NAME", help="Use the model trained on this one.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", metavar="FILE", help="Write the CSV here.")
    ] = None,
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Draw the trend: .png, .pdf or .svg.")
    ] = None,
    calibrate: Annotated[
        list[str] | None,
        Option(
            "--calibrate",
            metavar="SBP/DBP[@SECONDS]",
            help="A cuff reading, at the start or at that time. Repeatable.",
        ),
    ] = None,
    fs_hz: Rate = None,
    signals: SignalNames = None,
    registry: RegistryFiles = None,
) -> None:
    """Estimate pressure every 2 s with a trained model. For research, not for care."""
    from bpbench.leaderboard.query import find_model
    from bpbench.models.portable.files import is_model_file
    from bpbench.prediction.cuff import Cuff, parse_reading
    from bpbench.prediction.estimates import GOOD, estimates, needs_ecg
    from bpbench.prediction.recordings import arterial_line, error_in_words, open_signals
    from bpbench.prediction.trained import Watched, open_trained
    from bpbench.reporting.plots.trend import save_trend
    from bpbench.sources.channels import parse_signals
    from bpbench.sources.recording import ReadOptions

    if plot and plot.suffix.lower() not in IMAGE_SUFFIXES:
        raise UsageError(f"cannot draw to {plot}.", "End its name in .png, .pdf or .svg.")
    readings = list(map(parse_reading, calibrate or ()))
    path = Path(model_name).expanduser()
    if not is_model_file(path):
        path = find_model(common.workspace, model_name, dataset)
    elif dataset:
        raise UsageError("--dataset has no meaning with a model file.", "Leave it out.")
    options = ReadOptions(parse_signals(signals), given_rate(fs_hz))
    trained = open_trained(path, registry or ())
    entry, model, recipe = trained.entry, Watched(trained.model), trained.recipe
    cuff = Cuff(readings, entry.paired)
    recording = open_signals(record, options, needs_ecg(entry.input))
    caveats = [
        *(["The model was trained on simulated data."] if trained.simulated else []),
        *(["The recording is simulated."] if recording.simulated else []),
        f"Calibrated with {counted(len(readings), 'cuff reading')}."
        if readings
        else "Not calibrated.",
        _NOT_FOR_CARE,
    ]
    log(" ".join(caveats))

    output = None if str(output) == "-" else output
    stream = estimates(recording.pieces(), entry.input, model, recipe, cuff)
    if common.json and output is None:
        rows = list(stream)
    else:
        with open_output(output) as file:
            rows = list(_written(stream, file, to_the_end=bool(plot)))
    if common.json:
        print_json([vars(estimate) for estimate in rows])
    if problem := model.problem():
        log(f"warning: {entry.name}: {problem}")
    for loss in recording.losses:
        log(f"warning: {loss}")
    if not rows:
        raise BpbenchError("the recording is too short.", "An estimate needs 6 s of signal.")
    for late in (reading for reading in readings if reading.time_s > rows[-1].time_s):
        log(f"warning: the reading at {late.time_s:g} s is after the last estimate, and is unused.")
    line = arterial_line(record, options, needs_ecg(entry.input), recipe)
    if error := error_in_words(rows, line):
        log(error)
    if plot:
        save_trend(rows, line, f"{entry.name}. {' '.join(caveats)}", plot)
    if all(estimate.quality != GOOD for estimate in rows):
        raise BpbenchError(
            "no stretch was good enough for an estimate.",
            "The quality column says why. Check --signals and --fs.",
        )
