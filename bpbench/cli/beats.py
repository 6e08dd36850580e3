"""`bpbench beats`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bpbench.cli.options import Common
from bpbench.cli.output import print_json
from bpbench.cli.source_options import Rate
from bpbench.console import log
from bpbench.sources.limits import given_rate


def command(
    common: Common,
    record: Annotated[
        Path,
        Argument(
            metavar="RECORD",
            help="The recording to read: a WFDB record, or a file of signals such as a CSV file.",
        ),
    ],
    signal: Annotated[
        str | None,
        Option(
            "--signal",
            metavar="NAME",
            help="Find the beats in the signal with this name, which can be an ECG lead, a PPG or "
            "an arterial pressure. Default: the ECG.",
        ),
    ] = None,
    fs_hz: Rate = None,
) -> None:
    """Find the heartbeats in one signal, and print each peak's sample number and time."""
    from bpbench.curation.beats import find_beats
    from bpbench.sources.opening import open_signal, record_at
    from bpbench.sources.recording import ReadOptions

    recording = open_signal(record_at(record), signal, ReadOptions(fs_hz=given_rate(fs_hz)))
    beats = find_beats(recording)
    for loss in recording.losses:
        log(f"warning: {loss}")
    if common.json:
        print_json({**vars(beats), "simulated": recording.simulated})
        return
    kind = "simulated " if recording.simulated else ""
    log(f"{len(beats.samples):,} beats in {kind}{beats.signal}")
    print("sample,time_s")
    for sample in beats.samples.tolist():
        print(f"{sample},{sample / beats.fs_hz:.3f}")
