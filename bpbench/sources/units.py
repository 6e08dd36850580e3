"""Brings pressure to mmHg and the ECG to mV, and refuses a pressure in anything else."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from bpbench.arrays import Samples
from bpbench.errors import RecordError
from bpbench.sources.recording import Piece, Role
from bpbench.text.headings import split_units

_MMHG = {
    **{"mmhg": 1.0, "torr": 1.0, "kpa": 7.500617, "hpa": 0.7500617, "mbar": 0.7500617},
    **{"pa": 0.007500617, "cmh2o": 0.735559, "cmhg": 10.0, "mmh2o": 0.0735559},
    **{"psi": 51.71493, "inhg": 25.4, "bar": 750.0617},
}
_MILLIVOLTS = {"v": 1e3, "volt": 1e3, "volts": 1e3, "mv": 1.0, "uv": 1e-3, "μv": 1e-3}
_NOT_PRESSURE = {*_MILLIVOLTS, "nu", "au", "adu", "adc", "count", "counts", "lsb", "bits", "%"}
_NO_UNIT = re.compile(
    r"radial|femoral|brachial|aortic|arter(y|ial)|invasive|line|wave(form)?|filtered|raw"
    r"|ref(erence)?|left|right|^[lr]$|hz|unknown|none|^n/?an?$|ch(annel)?(?=\d)"
)
_IMPOSSIBLE_MMHG = (-100, 400)
_LOWEST_SYSTOLIC_MMHG = 35
_SAY_UNITS = "Convert it to mmHg. A file in kPa is converted if it says so, as in `ABP [kPa]`."
# Not `V`: `ECG_V` is a lead.
_SUFFIX = re.compile(
    r"(.+?)(?:[ _/,.-]+in)?[ _/,.-]+"
    r"(mm[ _]?hg|[kh]?pa|cmh2o|mbar|torr|[muµμ]v|nu|a\.?u\.?|adu|adc|counts)",
    re.I,
)


class NeverSystolicError(RecordError):
    """Raised once every piece has been passed on."""


def split_name(name: str) -> tuple[str, str]:
    """`ABP [kPa]`, `abp_kpa` and `ABP in kPa` each give a name and a unit."""
    name = name.strip()
    match = _SUFFIX.fullmatch(name) if len(name) <= 200 else None
    return (match[1], match[2]) if match else split_units(name)


def is_unit(text: str) -> bool:
    return _key(text) in _MMHG or _key(text) in _NOT_PRESSURE


def _key(units: str) -> str:
    return re.sub(r"[\s._\[\]()]", "", unicodedata.normalize("NFKC", units).casefold())


def could_be_unit(text: str) -> bool:
    """Tell a unit, known or not, from a number or a remark such as `radial` or `125 Hz`."""
    return bool(re.search(r"[^\W\d_]|%", _NO_UNIT.sub("", _key(text))))


def is_pressure_unit(units: str) -> bool:
    return _key(units) in _MMHG


@lru_cache(maxsize=256)
def scale_for(role: Role, name: str, units: str) -> float:
    """The factor that brings a signal to its role's unit. A pressure in another is refused."""
    if role == "abp":
        if could_be_unit(units) and not is_pressure_unit(units):
            raise RecordError(f"{name} is in {units}, not mmHg", _SAY_UNITS)
        return _MMHG.get(_key(units), 1.0)
    return _MILLIVOLTS.get(_key(units), 1.0) if role == "ecg" else 1.0


def refuse_counts(name: str, values: Samples) -> None:
    """Raise RecordError if most of these finite values are no pressure that a body can have."""
    if _impossible(values) > len(values) / 2:
        raise RecordError(
            f"{name} is not in mmHg: its median is {np.median(values):.0f}, "
            "as in raw converter counts",
            _SAY_UNITS,
        )


def _impossible(values: Samples) -> int:
    low, high = _IMPOSSIBLE_MMHG
    return int(np.count_nonzero((values < low) | (values > high)))


def checked_as_mmhg(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Pass on pieces whose pressure has no stated unit, unless its values cannot be mmHg."""
    name = ""
    valid = impossible = systolic = 0
    for piece in pieces:
        if channel := piece.channels.get("abp"):
            name = channel.name
            values = channel.samples
            valid += int(np.count_nonzero(values == values))
            impossible += _impossible(values)
            systolic += int(np.count_nonzero(values > _LOWEST_SYSTOLIC_MMHG))
            if impossible > valid / 2:
                refuse_counts(name, values[values == values])
        yield piece
    if systolic < valid / 1000:
        raise NeverSystolicError(
            f"{name} has no unit and stays below {_LOWEST_SYSTOLIC_MMHG}: "
            "it is not in mmHg, or the line was not connected",
            _SAY_UNITS,
        )
