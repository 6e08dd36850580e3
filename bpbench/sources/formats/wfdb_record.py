"""Opens single- and multi-segment WFDB records."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import xxhash

from bpbench.errors import RecordError
from bpbench.sources.channels import (
    choose_channels,
    lacking_error,
    name_key,
    require_channels,
    role_of,
)
from bpbench.sources.excerpts import can_cut, frames_within, is_neonatal, placed
from bpbench.sources.formats.wfdb_header import Header, Segment, read_header
from bpbench.sources.formats.wfdb_samples import (
    AbsentFileError,
    ReadingPlan,
    plan_reading,
    read_pieces,
    stored_frames,
)
from bpbench.sources.recording import Piece, ReadOptions, Recording, RecordRef, Role, Span
from bpbench.sources.subjects import subject_in_comments
from bpbench.sources.units import checked_as_mmhg, is_pressure_unit
from bpbench.storage.fingerprint import file_checksum, fingerprint

_HASHED_FRAMES = 1 << 18


@dataclass
class _SkippedSegments:
    """Why segments were passed over, to explain a record that has no usable one."""

    names: dict[str, None] = field(default_factory=dict)
    absent: int = 0
    losses: list[str] = field(default_factory=list)


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    header = _header(ref.path)
    losses: list[str] = []
    if header.segments:
        first = _first_usable(ref, header, options, roles)
        frames = sum(segment.frames for segment in header.segments)
    else:
        first = plan_reading(ref.path, header, require_channels(header.names, options, roles))
        frames = first.frames
    pressure = first.header.signals[first.chosen["abp"]] if "abp" in roles else None

    def pieces() -> Iterator[Piece]:
        if header.segments:
            unchecked = _read_segments(ref, header, options, roles, losses)
        else:
            parts = _parts(ref.spans, header, 0, frames)
            unchecked = (piece for part in parts for piece in read_pieces(first, 0, part))
        unstated = pressure and not is_pressure_unit(pressure.units)
        return checked_as_mmhg(unchecked) if unstated else unchecked

    return Recording(
        pieces,
        duration_s=frames / header.fs_hz,
        subject=subject_in_comments(header.comments),
        start_time=header.start_time,
        neonatal=is_neonatal(header),
        has_uap_or_uvp=any(name_key(name) in ("uap", "uvp") for name in first.header.names),
        simulated=any(comment.lower().startswith("simulated") for comment in header.comments),
        losses=losses,
        start_clock=header.start_clock,
    )


def _parts(spans: Sequence[Span], top: Header, start: int, frames: int) -> list[Span]:
    return frames_within(spans, top.fs_hz, start, frames) if spans else [(0, frames)]


def _wanted(spans: Sequence[Span], master: Header) -> Iterator[tuple[Segment, int, list[Span]]]:
    """The segments to read, each with its first frame and the parts of it to read."""
    for start, segment in placed(master.segments):
        if parts := _parts(spans, master, start, segment.frames):
            yield segment, start, parts


def excerpts_digest(ref: RecordRef, options: ReadOptions) -> str:
    """Hash the samples in `ref.spans`. A whole copy and fetched excerpts give the same hash."""
    top, digest = _header(ref.path), xxhash.xxh3_128()
    if top.segments:
        segments = list(_usable_segments(ref, top, options, options.roles, _SkippedSegments()))
    else:
        whole = plan_reading(ref.path, top, require_channels(top.names, options, options.roles))
        segments = [(whole, 0, _parts(ref.spans, top, 0, whole.frames))]
    for plan, start, parts in segments:
        header = plan.header
        signals = [signal._replace(file="", checksum=None) for signal in header.signals]
        files = dict.fromkeys(header.signals[index].file for index in plan.chosen.values())
        for first, stop in parts:
            digest.update(fingerprint(start + first, header.fs_hz, signals).encode())
            for file in files:
                path, stop = plan.path.parent / file, min(stop, plan.frames)
                if not can_cut(header):
                    digest.update(file_checksum(path).encode())
                    continue
                for at in range(first, stop, _HASHED_FRAMES):
                    end = min(at + _HASHED_FRAMES, stop)
                    digest.update(stored_frames(path, header.signals_in(file), at, end).tobytes())
    return digest.hexdigest()


def lacks_segments(ref: RecordRef, options: ReadOptions) -> bool:
    """Tell whether a segment that is to be read is absent or damaged."""
    skipped = _SkippedSegments()
    list(_usable_segments(ref, _header(ref.path), options, options.roles, skipped))
    return bool(skipped.absent or skipped.losses)


def files_read(ref: RecordRef, options: ReadOptions | None) -> list[Path]:
    """The headers and signal files of a record that are on disk."""
    path = ref.path
    files = [path]
    with suppress(RecordError):
        header = _header(path)
        files += _signal_files(path, header, options)
        for name in dict.fromkeys(segment.name for segment, _, _ in _wanted(ref.spans, header)):
            segment = path.parent / f"{name}.hea"
            try:
                files += [segment, *_signal_files(segment, _header(segment), options)]
            except AbsentFileError:
                continue
            except RecordError:
                files.append(segment)
        if header.layout and (layout := path.parent / f"{header.layout}.hea").is_file():
            files.append(layout)
    return list(dict.fromkeys(files))


def _signal_files(path: Path, header: Header, options: ReadOptions | None) -> list[Path]:
    names = header.files
    if options is not None:
        chosen = choose_channels(header.names, options)
        used = {
            s.file for i, s in enumerate(header.signals) if i in chosen.values() or role_of(s.name)
        }
        names = [name for name in names if name in used and chosen.keys() >= set(options.roles)]
    return [file for name in names if (file := path.parent / name).is_file()]


def _header(path: Path) -> Header:
    try:
        return read_header(path)
    except FileNotFoundError:
        raise AbsentFileError(f"{path.name} is missing") from None
    except OSError as error:
        raise RecordError(f"cannot read {path.name}: {error.strerror}") from None


def _first_usable(
    ref: RecordRef, master: Header, options: ReadOptions, roles: Sequence[Role]
) -> ReadingPlan:
    skipped = _SkippedSegments()
    for plan, _, _ in _usable_segments(ref, master, options, roles, skipped):
        return plan
    if skipped.losses:
        raise _all_lost(skipped.losses)
    listed = len(list(_wanted(ref.spans, master)))
    if not listed:
        raise RecordError("the record is one long gap: it lists no segment with samples")
    names = list(skipped.names)
    if not skipped.absent:
        raise lacking_error(names, options, roles)
    if master.layout:
        with suppress(RecordError):
            names = _header(ref.path.parent / f"{master.layout}.hea").names
    if master.layout and names and not choose_channels(names, options).keys() >= set(roles):
        raise lacking_error(names, options, roles)
    cause = f"{skipped.absent} of its {listed} segments are not on disk"
    if skipped.absent < listed:
        cause += f"; in the rest, {lacking_error(list(skipped.names), options, roles).cause}"
    raise RecordError(cause, "Download or copy the missing segments.")


def _all_lost(losses: list[str]) -> RecordError:
    more = f" (and {len(losses) - 1} more)" if len(losses) > 1 else ""
    return RecordError(f"no segment can be read: {losses[0]}{more}")


def _usable_segments(
    ref: RecordRef,
    master: Header,
    options: ReadOptions,
    roles: Sequence[Role],
    skipped: _SkippedSegments,
) -> Iterator[tuple[ReadingPlan, int, list[Span]]]:
    """Yield each wanted segment that holds every role."""
    folder = ref.path.parent
    choices: dict[tuple[str, ...], dict[Role, int]] = {}
    for segment, start, parts in _wanted(ref.spans, master):
        file = folder / f"{segment.name}.hea"
        try:
            header = _header(file)
            names = tuple(header.names)
            if names not in choices:
                chosen = choose_channels(names, options)
                choices[names] = {role: chosen[role] for role in roles if role in chosen}
            if len(choices[names]) < len(roles):
                skipped.names.update(dict.fromkeys(names))
                continue
            if abs(header.fs_hz / master.fs_hz - 1) > 1e-9:
                raise RecordError(
                    f"its rate is {header.fs_hz:g} Hz and the record's is {master.fs_hz:g} Hz"
                )
            yield plan_reading(file, header, choices[names]), start, parts
        except AbsentFileError:
            skipped.absent += 1
        except RecordError as error:
            skipped.losses.append(f"segment {segment.name}: {error.cause}")


def _read_segments(
    ref: RecordRef, master: Header, options: ReadOptions, roles: Sequence[Role], losses: list[str]
) -> Iterator[Piece]:
    losses.clear()
    read_any = False
    for plan, start, parts in _usable_segments(
        ref, master, options, roles, _SkippedSegments(losses=losses)
    ):
        try:
            for piece in (piece for part in parts for piece in read_pieces(plan, start, part)):
                read_any = True
                yield piece
        except RecordError as error:
            losses.append(f"segment {plan.path.stem}: {error.cause}")
    if losses and not read_any:
        raise _all_lost(losses)
    if len(master.segments) < master.declared_segments:
        losses.append(
            f"{ref.path.name} declares {master.declared_segments} segments "
            f"and lists {len(master.segments)}"
        )
