"""Tells a folder's WFDB records from their segments, layouts and numerics.

A MIMIC folder holds thousands of segment headers. Masters are read first, so that those need
never be opened, and sizes come from the masters, so that no file needs a `stat`.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from bpbench.errors import RecordError
from bpbench.sources import limits
from bpbench.sources.formats.wfdb_header import GAP, Header, read_header
from bpbench.sources.recording import RecordRef, Skipped
from bpbench.sources.subjects import subject_in_comments

_LIKE_A_SEGMENT = re.compile(r"_(\d{4,}|layout)$")
_MIMIC_NUMERICS = re.compile(r"(3\d{6}|p\d{6}(-\d+){5})n")


@dataclass
class WfdbFolder:
    records: list[RecordRef] = field(default_factory=list)
    unreadable: list[Skipped] = field(default_factory=list)
    numerics: list[Skipped] = field(default_factory=list)
    signal_files: set[str] = field(default_factory=set)
    """Those that the headers which were read name."""
    unread: set[str] = field(default_factory=set)
    """The names of segments, and of headers that were not or could not be read."""

    def owns(self, name: str) -> bool:
        """Tell whether a file is part of a WFDB record. MIMIC-IV adds a letter to its segments."""
        stem, _, ending = name.rpartition(".")
        if name in self.signal_files or ending.lower() == "hea":
            return True
        return ending in ("dat", "mat") and not self.unread.isdisjoint((stem, stem[:-1]))


def list_wfdb_folder(
    folder: Path, prefix: str, files: Collection[str], is_local: bool
) -> WfdbFolder:
    """Sort a folder's `files` into WFDB records, numerics and unreadable headers.

    `prefix` is the folder's path below the top one. Unless the files are the user's own
    (`is_local`), MIMIC's numerics are passed over by their names.
    """
    stems = {name[:-4]: name for name in files if name[-4:].lower() == ".hea"}
    contents = WfdbFolder()
    segments: set[str] = set()
    headers: dict[str, Header | str] = {}
    for stem in sorted(stems, key=lambda stem: (bool(_LIKE_A_SEGMENT.search(stem)), len(stem))):
        if stem in segments:
            continue
        if not is_local and _MIMIC_NUMERICS.fullmatch(stem):
            continue
        try:
            header = headers[stem] = read_header(folder / stems[stem])
        except RecordError as error:
            headers[stem] = error.cause
        except OSError as error:
            headers[stem] = f"cannot read {stems[stem]}: {error.strerror}"
        else:
            segments.update(segment.name for segment in header.segments if segment.name != stem)
            contents.signal_files.update(header.files)
    contents.unread = segments | {
        stem for stem in stems if not isinstance(headers.get(stem), Header)
    }

    for stem, parsed in headers.items():
        if stem in segments:
            continue
        if isinstance(parsed, str):
            contents.unreadable.append(Skipped(prefix + stem, parsed))
        elif _is_numerics(parsed):
            reason = f"numerics, not a waveform: {parsed.fs_hz:.4g} samples a second"
            contents.numerics.append(Skipped(prefix + stem, reason))
        elif not (parsed.signals and all(signal.file == GAP for signal in parsed.signals)):
            size = _size_bytes(parsed, stems, folder)
            subject = subject_in_comments(parsed.comments)
            path, count = folder / stems[stem], len(parsed.segments)
            contents.records.append(
                RecordRef(prefix + stem, path, "wfdb", size, subject, segments=count)
            )
    return contents


def _is_numerics(header: Header) -> bool:
    if header.segments:
        # A master does not give its samples a frame, so only a very slow one is sure.
        return header.fs_hz < 2 and header.name.endswith("n")
    fastest = max((signal.samples_per_frame for signal in header.signals), default=1)
    return header.fs_hz * fastest < limits.MIN_FS_HZ


def _size_bytes(header: Header, on_disk: Collection[str], folder: Path) -> int:
    if header.segments:
        frames = sum(segment.frames for segment in header.segments if segment.name in on_disk)
        return frames * header.signal_count
    if header.frames is None:
        paths = [folder / name for name in header.files]
        return sum(path.stat().st_size for path in paths if path.is_file())
    return sum(header.expected_bytes(name) or 4 * header.frames for name in header.files)
