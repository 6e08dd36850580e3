"""Finds the signals, their rate and their units in a tree of named arrays."""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bpbench.errors import RecordError, UsageError, first_few
from bpbench.sources import limits
from bpbench.sources.channels import choose_channels, name_key, require_channels, role_of
from bpbench.sources.formats.clock import ClockReader
from bpbench.sources.formats.columns import BATCH_ROWS
from bpbench.sources.formats.matrix import (
    WINDOWS_FIX,
    matrix_recording,
    mixed_rate_recording,
    numbered_signals,
    unnamed_signals,
)
from bpbench.sources.formats.table_shapes import (
    ANONYMOUS,
    SUBJECT,
    Series,
    is_time,
    long_columns,
    series_of,
    series_recording,
)
from bpbench.sources.formats.timebase import time_column, time_unit_s
from bpbench.sources.recording import ROLES, ReadOptions, Recording, Role
from bpbench.sources.units import could_be_unit, is_unit
from bpbench.text.headings import column_key

Tree = dict[str, Any]
"""Holds trees, text, lists of text, and arrays: anything with `shape` and `dtype` that slices."""

AGAIN = "Download or copy it again."
MIN_SAMPLES = 16
_RATE = re.compile(
    r"fs(_?hz)?|sr|s_?(rate|freq)|sampl(e|ing)[ _]?(rate|freq(uency)?)(_hz)?|(rate|freq\w*)_hz"
)
_LABELS = re.compile(
    r"labels?|(signal|sig|channel|chan|ch|column|col|var)_?(names?|labels?)|names"
    r"|headers?|columns|channels|signals"
)
_START = re.compile(r"start_?time(_s)?|start_s|t_?0|time_offset")
_ICM_INDEX = ("startidx", "starttime", "length", "frequency")
_METADATA = re.compile(r"meta(_?data)?|info|param(eter)?s?|header|hdr|fix|config|settings")
_VALUES = frozenset({"v", "y", "val", "value", "values", "data", "signal", "samples"})


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UsageError:
        raise
    except Exception as error:  # The libraries raise many kinds for a damaged file.
        if isinstance(error, FileNotFoundError | PermissionError):
            raise RecordError(f"cannot read {path.name}: {error.strerror}") from None
        cause, kind = str(error)[:200] or type(error).__name__, path.suffix[1:].upper()
        raise RecordError(
            f"{path.name} is a truncated or damaged {kind} file: {cause}", AGAIN
        ) from None


def plain(value: Any) -> Any:
    """An array or an attribute as a tree holds it. A structured array becomes its fields."""
    array = np.asanyarray(value)
    if array.dtype.names:
        return {name: plain(array[name]) for name in array.dtype.names}
    if array.dtype.kind in "OSU" and array.size <= limits.MAX_SIGNALS:
        texts = [t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in array.flat]
        if len(texts) == 1 and texts[0].startswith("{"):
            with suppress(ValueError):
                return json.loads(texts[0])
        return texts[0] if len(texts) == 1 else texts
    return array


def _shape(value: Any) -> tuple[int, int]:
    """How many signals, and how many samples in each."""
    *rest, length = sorted([1, *getattr(value, "shape", (0,))])
    return int(np.prod(rest)), length


def _part(values: Any, part: slice, index: int = 0) -> Any:
    along = int(np.argmax(values.shape[::-1]))
    key = [
        part if axis == along else min(index, n - 1) for axis, n in enumerate(values.shape[::-1])
    ]
    return values[tuple(key[::-1])]


@dataclass(frozen=True)
class _Array:
    name: str
    values: Any
    scopes: tuple[Tree, ...]
    """The metadata beside it, then that of each level above. The keys are in lower case."""
    index: int = 0
    """Which row or column, if it is one signal of a matrix."""

    @property
    def count(self) -> int:
        return _shape(self.values)[0]

    @property
    def is_flat(self) -> bool:
        return self.count <= limits.MAX_SIGNALS and sum(n > 1 for n in self.values.shape) <= 2


class _Line:
    """One signal, read only when it is sliced. Dates, durations and clock times become seconds."""

    def __init__(self, path: Path, array: _Array, may_be_text: bool = False) -> None:
        self._may_be_text = may_be_text
        self._path, self._array, self._clock = path, array, ClockReader(path.name)

    def __len__(self) -> int:
        return _shape(self._array.values)[1]

    def __getitem__(self, part: slice) -> Any:
        with reading(self._path):
            values = _part(self._array.values, part, self._array.index)
            if values.dtype.kind in "mM":
                return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
        try:
            return values.astype(float) if values.dtype.kind in "OSU" else values
        except (TypeError, ValueError):
            if self._may_be_text:
                return values
            if not is_time(self._array.name):
                raise RecordError(f"{self._array.name} holds text, not numbers") from None
        self._clock = self._clock if part.start else ClockReader(self._path.name)
        cells = values.astype(str).astype(object)
        return self._clock.seconds(cells, np.arange(part.start, part.stop) + 1)


def _is_time(name: str) -> bool:
    return time_column([name]) is not None


def _arrays(tree: Tree, above: tuple[Tree, ...] = (), owner: str = "") -> Iterator[_Array]:
    scope = {key.lower(): value for key, value in tree.items()}
    for key in [key for key in scope if _METADATA.fullmatch(key) and isinstance(scope[key], dict)]:
        scope = {inner.lower(): value for inner, value in scope[key].items()} | scope
    label = next((v for k in ("label", "name") if isinstance(v := scope.get(k), str)), "")
    owner = label if owner and not role_of(owner) and role_of(label) else owner
    for key, value in tree.items():
        # In `ppg.v`, the struct has the name; but `bed4.V` is a lead.
        is_values = key.lower() in _VALUES and (key != "V" or role_of(owner))
        name = owner if owner and is_values else key
        if isinstance(value, dict):
            yield from _arrays(value, (scope, *above), name)
        elif _shape(value)[1] >= MIN_SAMPLES and value.dtype.kind != "c":
            yield _Array(name, value, (scope, *above))


def _values(value: Any) -> Any:
    return value.get("values") if isinstance(value, dict) else value


def _distinct(value: Any) -> list[Any]:
    """Return up to two distinct values of a scalar, or of a column that should be constant."""
    value = _values(value)
    if isinstance(value, str | int | float):
        return [value]
    if isinstance(value, list):
        return list({_text(item) for item in value})[:2]
    count, length = _shape(value)
    distinct: dict[Any, None] = {}
    for start in range(0, length if count == 1 else 0, BATCH_ROWS):
        part = _part(value, slice(start, start + BATCH_ROWS)) if value.shape else value[()]
        distinct |= {x: None for x in set(np.ravel(part).tolist()) if x == x and x is not None}
        if len(distinct) > 1:
            break
    return list(distinct)[:2]


def _text(value: Any) -> str:
    """A scalar, or a column's one value; empty if there is no such."""
    values = _distinct(value)
    return str(plain(values[0])).strip() if len(values) == 1 else ""


def _number(value: Any) -> float | None:
    match = re.fullmatch(r"(\d+\.?\d*) *(hz)?", _text(value), re.I)
    return float(match[1]) if match else None


def _rate(array: _Array) -> float | None:
    name = re.escape(array.name.partition(" [")[0].lower())
    for scope in array.scopes:
        # BIOPAC's exports give the interval between samples.
        if (interval := _number(scope.get("isi"))) and scope.get("isi_units") == "ms":
            return 1000 / interval
        # `ecg_fs` comes before `fs`.
        for key in sorted(scope, key=lambda key: bool(_RATE.fullmatch(key))):
            is_rate = _RATE.fullmatch(re.sub(f"^{name}_?|_?{name}$", "", key))
            if is_rate and (fs_hz := _number(scope[key])):
                return fs_hz
    return None


def _subject(file: str, array: _Array) -> str | None:
    for scope in array.scopes:
        for key in (key for key in scope if SUBJECT.fullmatch(column_key(key))):
            if not ANONYMOUS.fullmatch(subject := _text(scope[key])):
                return subject.removesuffix(".0")
            is_column = _shape(_values(scope[key])) == (1, _shape(array.values)[1])
            if is_column and len(_distinct(scope[key])) > 1:
                raise RecordError(
                    f"{file} holds several people's rows: `{key}` changes",
                    "Save each recording in a file of its own.",
                )
    return None


def _is_counts(array: _Array) -> bool:
    """A gain may be meant to multiply or to divide, so it is never applied."""
    gains = map(array.scopes[0].get, ("gain", "gains", "adc_gain", "scale", "scale_factor"))
    return array.values.dtype.kind in "iu" and any(_distinct(g) and _number(g) != 1 for g in gains)


def _with_units(array: _Array) -> _Array:
    key, innermost = array.name.lower(), array.scopes[0]
    stated = [scope.get(f"{key}_{word}") for scope in array.scopes for word in ("units", "unit")]
    stated += [u.get(array.name) for s in array.scopes if isinstance(u := s.get("units"), dict)]
    stated += [innermost.get("units"), innermost.get("unit")]
    units = next((u for u in map(_text, stated) if is_unit(u) or time_unit_s("", u)), "")
    if role_of(array.name) == "abp":
        units = units or next(filter(could_be_unit, map(_text, stated)), "")
    if array.values.dtype.kind in "mM" and len(_distinct(array.values)) > 1:
        # Whatever a column of changing timestamps is called, it is the time.
        name = array.name.partition("[")[0] if is_time(array.name) else "datetime"
        return replace(array, name=f"{name} [s]")
    units = "counts" if _is_counts(array) else units
    return replace(array, name=f"{array.name} [{units}]") if units else array


def _lists(matrix: _Array) -> Iterator[tuple[str, list[str]]]:
    for key, value in (item for scope in matrix.scopes for item in scope.items()):
        if isinstance(value, str) and (_LABELS.fullmatch(key) or key == "units"):
            cells = value[1:-1] if value.startswith("[") else value
            value = [cell.strip(" '\"") for cell in re.split("[,;\t]", cells)]
        if isinstance(value, list) and len(value) == matrix.count:
            yield key, [cell if isinstance(cell, str) else "" for cell in value]


def _labels(matrix: _Array) -> list[str] | None:
    """A list with a usual name; failing that, any that names two of the three signals."""
    lists = [(key, names) for key, names in _lists(matrix) if "unit" not in key]
    named = [names for key, names in lists if _LABELS.fullmatch(key)]
    return next(iter(named + [n for _, n in lists if len(choose_channels(n)) > 1]), None)


def _columns(matrix: _Array, names: list[str]) -> list[_Array]:
    units = next((u for key, u in _lists(matrix) if key in ("units", "unit")), [""] * len(names))
    units = ["counts"] * len(names) if _is_counts(matrix) else units
    return [
        replace(matrix, name=f"{name} [{unit}]" if unit else name, index=index)
        for index, (name, unit) in enumerate(zip(names, units, strict=True))
    ]


def signal_names(tree: Tree) -> set[str]:
    """What its signals are called. An unnamed matrix is called `""`."""
    return {
        name_key(name)
        for array in _arrays(tree)
        for name in ([array.name] if array.count == 1 else _labels(array) or [""])
        if not (_is_time(name) or _RATE.fullmatch(name))
    }


def _is_one_signal(group: Tree) -> bool:
    shapes = (_shape(_values(value)) for key, value in group.items() if key.lower() in _VALUES)
    return any(count == 1 and length >= MIN_SAMPLES for count, length in shapes)


def records_in(tree: Tree) -> dict[str, Tree]:
    """Split a tree into one record for each group of signals, each with its parents' metadata."""
    groups = {
        key: names
        for key, group in tree.items()
        if isinstance(group, dict) and not role_of(key) and not _METADATA.fullmatch(key.lower())
        if (names := signal_names(group))
        if len(choose_channels([*names])) > 1 or not _is_one_signal(group)
    }
    rest = {key: value for key, value in tree.items() if key not in groups}
    records = {
        f"{key}/{below}".rstrip("/"): rest | {key: part}
        for key in groups
        for below, part in records_in(tree[key]).items()
    }
    roles = [count for names in groups.values() if (count := len(choose_channels([*names])))]
    repeat = sum(map(len, groups.values())) > len(set().union(*groups.values()))
    apart = repeat or len(records) > len(groups) or (len(roles) > 1 and max(roles) == len(ROLES))
    return records if apart and not choose_channels([*signal_names(rest)]) else {"": tree}


def _signals(path: Path, tree: Tree, options: ReadOptions, roles: Sequence[Role]) -> list[_Array]:
    def has(arrays: list[_Array]) -> set[Role]:
        return set(choose_channels([array.name for array in arrays], options))

    arrays = sorted(_arrays(tree), key=lambda array: len(array.scopes))
    signals = [_with_units(array) for array in arrays if array.count == 1]
    if has(signals) >= set(roles):
        return signals
    others = [array for array in arrays if array.count > 1]
    matrices = [array for array in others if array.is_flat]
    labelled = [_columns(m, names) for m in matrices if (names := _labels(m))]
    columns = [column for each in labelled if has(each) for column in each]
    # Numbers in `--signals` serve where the names do not.
    numbers = choose_channels([str(n + 1) for m in matrices[:1] for n in range(m.count)], options)
    by_number = set(numbers) >= set(roles) and not has(columns) >= set(roles)
    if sum(len(has(each)) for each in labelled) == len(has(columns)) > 0 and not by_number:
        return signals + columns
    windows = [a for a in others if has([a]) or not (a.is_flat or matrices or has(signals))]
    if windows and (len(others) > 1 or has(signals) or not matrices):
        shape = " × ".join(map(str, windows[0].values.shape))
        raise RecordError(
            f"`{windows[0].name}` in {path.name} is {shape}, not one signal", WINDOWS_FIX
        )
    if has(signals) or not matrices:
        return signals
    if len(matrices) > 1:
        raise RecordError(
            f"{path.name} holds several matrices ({first_few([m.name for m in matrices], 12)}), "
            "and no vector named as a signal",
            "Save each recording in its own file, as vectors named ecg, ppg and abp, with the "
            "sampling rate as fs.",
        )
    times = [signal for signal in signals if _is_time(signal.name)]
    if labelled and not by_number:
        return labelled[0]
    return _columns(matrices[0], _unnamed(path, matrices[0], options, bool(times))) + times


def _unnamed(path: Path, matrix: _Array, options: ReadOptions, timed: bool) -> list[str]:
    is_mat = path.suffix.lower() == ".mat"
    if is_mat and "val" in matrix.scopes[0] and matrix.values.dtype.kind == "i":
        raise RecordError(
            f"{path.name} holds converter counts, and {path.stem}.hea, which gives their "
            "names and gains, is missing",
            "Put the header beside it.",
        )
    # UCI's order is assumed only where UCI's files could be: they say nothing beside the matrix.
    has_names = any(isinstance(value, list) for value in matrix.scopes[0].values())
    like_uci = is_mat and not (timed or has_names or _rate(matrix))
    return (unnamed_signals if like_uci else numbered_signals)(path.name, matrix.count, options)


def _nearest_times(wave: _Array, signals: list[_Array]) -> _Array | None:
    """Return the times of a wave's length that lie in the innermost group that has any."""
    fitting = [s for s in signals if _is_time(s.name) and _shape(s.values) == _shape(wave.values)]
    for group in wave.scopes:
        inside = [each for each in fitting if any(scope is group for scope in each.scopes)]
        if inside:
            return inside[time_column([each.name for each in inside]) or 0]
    return None


def _grouped(path: Path, signals: list[_Array], options: ReadOptions) -> dict[str, Series] | None:
    """Give each wave the times in its own group, unless all of them span the same time."""

    def whole(array: _Array) -> Any:
        limits.check_loaded_size(8 * len(line := _Line(path, array)), array.name)
        return line[0 : len(line)]

    waves = [signals[at] for at in choose_channels([s.name for s in signals], options).values()]
    pairs = [(wave, times) for wave in waves if (times := _nearest_times(wave, signals))]
    if len(pairs) < len(waves) or len({id(times) for _, times in pairs}) < 2:
        return None
    lines = [_Line(path, times) for _, times in pairs]
    if len({(len(t), t[0:1][0], t[len(t) - 1 : len(t)][0]) for t in lines}) == 1:
        return None
    return {wave.name: (times.name, whole(times), whole(wave)) for wave, times in pairs}


def _as_table(path: Path, signals: list[_Array], options: ReadOptions) -> dict[str, Series] | None:
    names = [each.name for each in signals]
    is_long = bool(long_columns(names, options))
    lines = [_Line(path, each, is_long and not is_time(each.name)) for each in signals]
    return series_of(names, lines, options)


def _indexed(path: Path, signals: list[_Array], options: ReadOptions) -> dict[str, Series] | None:
    """Read the times in ICM+'s `index` of each wave. Refuse other timing that would be ignored."""
    waves = [signals[at] for at in choose_channels([s.name for s in signals], options).values()]
    starts = {(k, _text(v)) for w in waves for k, v in w.scopes[0].items() if _START.fullmatch(k)}
    if len(starts) > len(dict(starts)):
        raise RecordError(
            f"the signals in {path.name} start at different times, according to their "
            f"`{min(starts)[0]}`",
            "Give each signal a vector of times, named like `ecg_time`.",
        )
    indexes = [wave.scopes[0].get("index") for wave in waves]
    if not any(isinstance(index, dict) and "values" not in index for index in indexes):
        return None
    series = {}
    for wave, index in zip(waves, indexes, strict=True):
        if not (isinstance(index, dict) and index.keys() >= {*_ICM_INDEX}):
            raise RecordError(
                f"the `index` of {wave.name} in {path.name} may hold times, and is not understood",
                "Remove it, or give each signal a vector of times, named like `ecg_time`.",
            )
        line = _Line(path, wave)
        limits.check_loaded_size(16 * len(line), wave.name)
        times = np.full(len(line), np.nan)
        for first, start_us, count, fs_hz in zip(
            *(np.ravel(index[k]) for k in _ICM_INDEX), strict=True
        ):
            run = times[int(first) : int(first + count)]
            run[:] = start_us / 1e6 + np.arange(len(run)) / fs_hz
        series[wave.name] = ("time [s]", times, line[0 : len(line)])
    return series


def tree_recording(
    path: Path, tree: Tree, options: ReadOptions, roles: Sequence[Role]
) -> Recording:
    with reading(path):
        signals = _signals(path, tree, options, roles)
        if not signals:
            raise RecordError(
                f"{path.name} holds no signals: its variables are {', '.join(tree)[:200]}"
            )
        found = (find(path, signals, options) for find in (_indexed, _grouped, _as_table))
        if series := next(filter(None, found), None):
            subject = _subject(path.name, signals[0])
            return replace(series_recording(series, options, roles), subject=subject)
        chosen = require_channels([signal.name for signal in signals], options, roles)
        rates = {role: _rate(signals[index]) for role, index in chosen.items()}
        first = signals[chosen[roles[0]]]
        subject = _subject(path.name, first)
    # Slower series, such as a heart rate, may have times of their own.
    length = _shape(first.values)[1]
    signals = [s for s in signals if not _is_time(s.name) or _shape(s.values)[1] == length]
    names, lines = [signal.name for signal in signals], [_Line(path, s) for s in signals]
    clocks = [(s.name, _Line(path, s)[0:1][0]) for s in signals if _is_time(s.name)]
    if len({name for name, _ in clocks}) < len({*map(str, clocks)}):
        raise RecordError(
            f"the signals in {path.name} have times of their own, which start at different moments",
            "Give each signal a vector of times, named like `ecg_time`.",
        )
    if len(stated := set(rates.values()) - {None}) > 1:
        recording = mixed_rate_recording(path.name, names, lines, options, rates)
    else:
        options = replace(options, fs_hz=stated.pop()) if stated else options
        recording = matrix_recording(path.name, names, lines, options, roles)
    return replace(recording, subject=subject)
