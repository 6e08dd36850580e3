"""ECG and PPG samples as text from a pipe."""

import io
from dataclasses import replace
from typing import BinaryIO, cast

from bpbench.errors import RecordError
from bpbench.sources.channels import choose_channels, upright
from bpbench.sources.formats.text_header import find_table, values_begun
from bpbench.sources.formats.text_layout import find_layout
from bpbench.sources.formats.text_signals import has_own_times, read_pieces
from bpbench.sources.recording import ReadOptions, Recording, Role
from bpbench.text.decoding import display_name, text_blocks
from bpbench.text.headings import take_head


def read_stream(
    file: BinaryIO | io.BufferedIOBase, options: ReadOptions, needs_ecg: bool = True
) -> Recording:
    """Read rows as a CSV file's are read, but yield a piece as soon as lines arrive.

    Waits for the first lines. Two columns with no header are the ECG and the PPG, and one is the
    PPG. The pieces can be read once; with a time column the first holds 256 rows, from which the
    rate is taken.
    """
    name = display_name("-")
    blocks = text_blocks(cast(io.BufferedIOBase, file), name)
    head, blocks = take_head(blocks, values_begun)
    header = find_table(name, head, options)
    if has_own_times(head, header, options):
        raise RecordError(
            f"the signals in {name} have times of their own, which cannot be aligned when read "
            "from a pipe",
            "Save them in a file, and name that file.",
        )
    cells = header.heading.cells
    if cells in (["1"], ["1", "2"]) and not choose_channels(cells, options):
        cells = ["ECG", "PPG"][-len(cells) :]
        header = replace(header, heading=replace(header.heading, cells=cells))
    with_ecg = needs_ecg or "ecg" in choose_channels(cells, options)
    roles: tuple[Role, ...] = ("ecg", "ppg") if with_ecg else ("ppg",)
    layout = find_layout(name, head, header, options, roles)
    losses: list[str] = []
    pieces = read_pieces(name, layout, head, blocks, options, losses, live=True)
    return Recording(lambda: upright(pieces, options), losses=losses)
