"""ECG and PPG samples as text from a pipe."""

import io
from dataclasses import replace
from typing import BinaryIO, cast

from bpbench.sources.channels import choose_channels, upright
from bpbench.sources.formats.text_header import find_table, values_begun
from bpbench.sources.formats.text_layout import find_layout
from bpbench.sources.formats.text_signals import read_pieces
from bpbench.sources.recording import ReadOptions, Recording, Role
from bpbench.text.decoding import display_name, text_blocks
from bpbench.text.headings import take_head

_ROLES: tuple[Role, ...] = ("ecg", "ppg")


def read_stream(file: BinaryIO | io.BufferedIOBase, options: ReadOptions) -> Recording:
    """Read rows as a CSV file's are read, but yield a piece as soon as lines arrive.

    Waits for the first lines. Two columns with no header are the ECG and the PPG. The pieces can
    be read once; with a time column the first holds 256 rows, from which the rate is taken.
    """
    name = display_name("-")
    blocks = text_blocks(cast(io.BufferedIOBase, file), name)
    head, blocks = take_head(blocks, values_begun)
    header = find_table(name, head, options)
    if header.heading.cells == ["1", "2"] and not choose_channels(header.heading.cells, options):
        header = replace(header, heading=replace(header.heading, cells=["ECG", "PPG"]))
    layout = find_layout(name, head, header, options, _ROLES)
    losses: list[str] = []
    pieces = read_pieces(name, layout, head, blocks, options, losses, live=True)
    return Recording(lambda: upright(pieces, options), losses=losses)
