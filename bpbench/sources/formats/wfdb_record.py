"""Opens single- and multi-segment WFDB records."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from bpbench.errors import RecordError
from bpbench.sources.channels import (
    choose_channels,
    lacking_error,
    name_key,
    require_channels,
    role_of,
)
from bpbench.sources.formats.wfdb_header import Header, read_header
from bpbench.sources.formats.wfdb_samples import (
    AbsentFileError,
    ReadingPlan,
    plan_reading,
    read_pieces,
)
from bpbench.sources.recording import ROLES, Piece, ReadOptions, Recording, RecordRef, Role
from bpbench.sources.subjects import subject_in_comments
from bpbench.sources.units import checked_as_mmhg, is_pressure_unit

_NICU = re.compile(r"location>?:\s*nicu\b", re.I)


@dataclass
class _Survey:
    """Why segments were passed over, to explain a record that has no usable one."""

    names: dict[str, None] = field(default_factory=dict)
    absent: int = 0
    losses: list[str] = field(default_factory=list)


def open_recording(ref: RecordRef, options: ReadOptions, roles: Sequence[Role]) -> Recording:
    header = _header(ref.path)
    losses: list[str] = []
    if header.segments:
        first = _first_usable(ref.path, header, options, roles)
        frames = sum(segment.frames for segment in header.segments)
    else:
        first = plan_reading(ref.path, header, require_channels(header.names, options, roles))
        frames = first.frames
    pressure = first.header.signals[first.chosen["abp"]] if "abp" in roles else None

    def pieces() -> Iterator[Piece]:
        if header.segments:
            found = _read_segments(ref.path, header, options, roles, losses)
        else:
            found = read_pieces(first)
        unstated = pressure and not is_pressure_unit(pressure.units)
        return checked_as_mmhg(found) if unstated else found

    umbilical = any(name_key(name) in ("uap", "uvp") for name in first.header.names)
    return Recording(
        pieces,
        duration_s=frames / header.fs_hz,
        subject=subject_in_comments(header.comments),
        start_time=header.start_time,
        neonatal=umbilical or any(map(_NICU.search, header.comments)),
        simulated=any(comment.lower().startswith("simulated") for comment in header.comments),
        losses=losses,
    )


def files_read(path: Path, options: ReadOptions | None) -> list[Path]:
    """The headers and signal files of a record that are on disk."""
    files = [path]
    with suppress(RecordError):
        header = _header(path)
        files += _signal_files(path, header, options)
        for name in dict.fromkeys(s.name for s in header.segments if s.has_signal):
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
        names = [name for name in names if name in used and len(chosen) == len(ROLES)]
    return [file for name in names if (file := path.parent / name).is_file()]


def _header(path: Path) -> Header:
    try:
        return read_header(path)
    except FileNotFoundError:
        raise AbsentFileError(f"{path.name} is missing") from None
    except OSError as error:
        raise RecordError(f"cannot read {path.name}: {error.strerror}") from None


def _first_usable(
    path: Path, master: Header, options: ReadOptions, roles: Sequence[Role]
) -> ReadingPlan:
    survey = _Survey()
    for plan, _, _ in _usable_segments(path, master, options, roles, survey):
        return plan
    if survey.losses:
        raise _all_lost(survey.losses)
    listed = sum(segment.has_signal for segment in master.segments)
    if not listed:
        raise RecordError("the record is one long gap: it lists no segment with samples")
    names = list(survey.names)
    if not survey.absent:
        raise lacking_error(names, options, roles)
    if master.layout:
        with suppress(RecordError):
            names = _header(path.parent / f"{master.layout}.hea").names
    if master.layout and names and not choose_channels(names, options).keys() >= set(roles):
        raise lacking_error(names, options, roles)
    cause = f"{survey.absent} of its {listed} segments are not on disk"
    if survey.absent < listed:
        cause += f"; in the rest, {lacking_error(list(survey.names), options, roles).cause}"
    raise RecordError(cause, "Download or copy the missing segments.")


def _all_lost(losses: list[str]) -> RecordError:
    more = f" (and {len(losses) - 1} more)" if len(losses) > 1 else ""
    return RecordError(f"no segment can be read: {losses[0]}{more}")


def _usable_segments(
    path: Path, master: Header, options: ReadOptions, roles: Sequence[Role], survey: _Survey
) -> Iterator[tuple[ReadingPlan, int, int]]:
    """Yield each segment that holds every role, with its first frame and its length."""
    folder = path.parent
    choices: dict[tuple[str, ...], dict[Role, int]] = {}
    end = 0
    for segment in master.segments:
        start, end = end, end + segment.frames
        if not segment.has_signal:
            continue
        file = folder / f"{segment.name}.hea"
        try:
            header = _header(file)
            names = tuple(header.names)
            if names not in choices:
                found = choose_channels(names, options)
                choices[names] = {role: found[role] for role in roles if role in found}
            if len(choices[names]) < len(roles):
                survey.names.update(dict.fromkeys(names))
                continue
            if abs(header.fs_hz / master.fs_hz - 1) > 1e-9:
                raise RecordError(
                    f"its rate is {header.fs_hz:g} Hz and the record's is {master.fs_hz:g} Hz"
                )
            yield plan_reading(file, header, choices[names]), start, segment.frames
        except AbsentFileError:
            survey.absent += 1
        except RecordError as error:
            survey.losses.append(f"segment {segment.name}: {error.cause}")


def _read_segments(
    path: Path, master: Header, options: ReadOptions, roles: Sequence[Role], losses: list[str]
) -> Iterator[Piece]:
    losses.clear()
    read_any = False
    for plan, start, frames in _usable_segments(
        path, master, options, roles, _Survey(losses=losses)
    ):
        try:
            for piece in read_pieces(plan, start, frames):
                read_any = True
                yield piece
        except RecordError as error:
            losses.append(f"segment {plan.path.stem}: {error.cause}")
    if losses and not read_any:
        raise _all_lost(losses)
    if len(master.segments) < master.declared_segments:
        losses.append(
            f"{path.name} declares {master.declared_segments} segments "
            f"and lists {len(master.segments)}"
        )
