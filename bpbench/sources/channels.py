"""Which of a record's signals serve as ECG, PPG and arterial pressure."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from bpbench.errors import RecordError, UsageError, did_you_mean
from bpbench.sources.recording import INPUTS, ROLES, Piece, ReadOptions, Role
from bpbench.sources.units import split_name
from bpbench.spelling import setting

PREFERENCE: dict[Role, tuple[str, ...]] = {
    "ecg": (
        *("II", "MLII", "II+", "ECG", "III", "MLIII", "I", "MLI", "aVF", "V", "V5", "V4", "V6"),
        *("V3", "V2", "V1", "MCL", "MCL1", "aVL", "aVR", "ECG1", "ECG2", "ECG3"),
    ),
    "ppg": (
        *("PLETH", "PPG", "PLETH R", "PLETH L", "PLTHPR", "PLETH1", "PLETH2", "PPG1", "PPG2"),
        *("PPG IR", "Plethysmogram", "Photoplethysmogram", "BVP"),
    ),
    "abp": (
        *("ABP", "ART", "ART1", "ART2", "ABP1", "ABP2", "Arterial pressure", "Arterial BP"),
        *("Arterial blood pressure", "A-line", "AOBP", "Ao", "FEM", "FAP", "BAP", "UAP", "BP"),
    ),
}
"""Best first. Whole names are matched, so III is never taken for II, nor ABPSys for ABP."""

NOT_ARTERIAL = frozenset({"pap", "cvp", "icp", "rap", "lap", "uvp", "pawp", "pcwp"})
LABELS: dict[Role, str] = {"ecg": "ECG", "ppg": "PPG", "abp": "ABP"}
_AS_II = frozenset({"mlii", "ii+"})
_NO_OPTIONS = ReadOptions()
_NUMBERED = re.compile(r"^(ecg|mcl|pleth|ppg|abp|art)\d$")
_NUMERIC = re.compile(r"s|d|m|sys(tolic)?|dia(s|stolic)?|mean|map|sbp|dbp", re.I)
"""As in `ART (Sys)`, which is a monitor's number and not its wave."""
_LEAD_PREFIX = re.compile(r"^(?:ecg)?(?:lead)?(?=i|v|av|ml|mcl)")
_ONE_UNNAMED = (["1"], ["array"])
"""What the readers call a file's only signal, if it has no name."""


class MissingSignalError(RecordError):
    """A record lacks a signal that was asked for."""

    has_ppg = False


def missing_signal(cause: str, fix: str, has_ppg: bool) -> MissingSignalError:
    error = MissingSignalError(cause, fix)
    error.has_ppg = has_ppg
    return error


def roles_in_words(roles: Sequence[Role]) -> str:
    """Return a phrase such as `ECG, PPG and ABP`."""
    *first, last = (LABELS[role] for role in roles)
    return f"{', '.join(first)} and {last}" if first else last


def parse_inputs(given: str | Sequence[str]) -> str:
    """Return the key of `INPUTS` that the user means, in whatever order or case."""
    text = given if isinstance(given, str) else ",".join(given)
    if (key := ",".join(sorted(set(re.findall(r"[^\s,;+]+", text.lower()))))) not in INPUTS:
        raise UsageError(
            f"{setting('inputs')} cannot be '{text}'.", "Give ecg,ppg, or ppg for the PPG alone."
        )
    return key


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Reduce a name to what identifies it: `SNUADC/ECG_II` and `Lead II [mV]` both give `ii`."""
    name = split_name(name[:200])[0].rpartition("/")[2].casefold().replace("ekg", "ecg")
    return _LEAD_PREFIX.sub("", re.sub(r"[^\w+]|_", "", name))


_RANKS: dict[str, tuple[Role, int]] = {
    name_key(name): (role, rank)
    for role, names in PREFERENCE.items()
    for rank, name in enumerate(names)
}


@lru_cache(maxsize=4096)
def _known_as(name: str) -> tuple[str, Role, int] | None:
    """The usual name's key, its role and its rank. `V+` and `ECG_value` rank after those."""
    if _NUMERIC.fullmatch(split_name(name[:200])[1]):
        return None
    if (key := name_key(name)) in _RANKS:
        return key, *_RANKS[key]
    key = _NUMBERED.sub(r"\1", name_key(re.sub(r"# ?\d+", "", name)).rstrip("+"))
    key = re.sub(r"(?<=...)(values?|signal)$", "", key)
    return (key, _RANKS[key][0], _RANKS[key][1] + len(_RANKS)) if key in _RANKS else None


def role_of(name: str) -> Role | None:
    known = _known_as(name)
    return known[1] if known else None


def find_signal(names: Sequence[str], wanted: str) -> int | None:
    """Find the signal that a user named: as written, else in any case, else by `name_key`."""
    for simplify in (str.strip, lambda name: name.strip().casefold(), name_key):
        target = simplify(wanted)
        for index, name in enumerate(names):
            if target and simplify(name) == target:
                return index
    return None


def choose_channels(names: Sequence[str], options: ReadOptions = _NO_OPTIONS) -> dict[Role, int]:
    """Give the index of the best signal for each role that has one. Of equals, the first wins.

    A name from `--signals` outranks the usual ones; a record that lacks it falls back on them.
    """
    if options.roles == ("ppg",) and list(names) in _ONE_UNNAMED:
        return {"ppg": 0}
    named = {role: find_signal(names, name) for role, name in options.signals.items()}
    chosen = {role: index for role, index in named.items() if index is not None}
    leads = {name_key(lead) for lead in options.ecg_leads}
    candidates = []
    for index, name in enumerate(names):
        if (known := _known_as(name)) and index not in chosen.values():
            key, role, rank = known
            if options.only_named and role in named:
                continue
            if role != "ecg" or not leads or key in leads or ("ii" in leads and key in _AS_II):
                candidates.append((rank, index, role))
    to_pass = dict(options.passed_over)
    for _, index, role in sorted(candidates):
        if to_pass.get(role):
            to_pass[role] -= 1
        else:
            chosen.setdefault(role, index)
    return chosen


def require_channels(
    names: Sequence[str], options: ReadOptions, roles: Sequence[Role]
) -> dict[Role, int]:
    """Choose a signal for each of `roles`, or say which are lacking."""
    chosen = choose_channels(names, options)
    if any(role not in chosen for role in roles):
        raise lacking_error(names, options, roles)
    return {role: chosen[role] for role in roles}


def lacking_error(names: Sequence[str], options: ReadOptions, roles: Sequence[Role]) -> RecordError:
    chosen = choose_channels(names, options)
    lacking = [role for role in roles if role not in chosen]
    if not lacking:
        return RecordError(f"{', '.join(LABELS[role] for role in roles)} never occur together")
    if options.only_named:
        name = options.signals[lacking[0]]
        return RecordError(
            f"no signal named '{name}'.{did_you_mean(name, names)}",
            f"Its signals are {list_names(names)}.",
        )
    wanted = []
    for role in lacking:
        label = LABELS[role]
        if role in options.signals:
            label += f" (no signal named '{options.signals[role]}')"
        elif role == "ecg" and options.ecg_leads:
            label += f" in lead {' or '.join(options.ecg_leads)}"
        wanted.append(label)
    fix = f"If it has another name, give --signals {','.join(f'{role}=NAME' for role in lacking)}."
    is_curating = tuple(roles) == options.roles
    if is_curating and lacking == ["abp"]:
        fix += " For cuff readings, give --labels FILE."
    elif is_curating and lacking == ["ecg"]:
        fix += " For the PPG alone, give --inputs ppg."
    elif len(names) < len(roles):
        fix = f"One record must hold all {len(roles)}."
    return missing_signal(
        f"no {' and no '.join(wanted)} among its signals: {list_names(names)}",
        fix,
        "ppg" in chosen or list(names) in _ONE_UNNAMED,
    )


def upright(pieces: Iterator[Piece], options: ReadOptions) -> Iterator[Piece]:
    """`--signals ppg=-NAME` turns over a PPG that measures light, which falls with each pulse."""
    turned = options.signals.get("ppg", "").startswith("-")
    for piece in pieces:
        if turned and (ppg := piece.channels.get("ppg")):
            ppg = replace(ppg, name=f"-{ppg.name}", samples=-ppg.samples)
            piece = Piece(piece.start_s, {**piece.channels, "ppg": ppg})
        yield piece


def list_names(names: Sequence[str]) -> str:
    shown = [name[:40] or "(unnamed)" for name in names[:24]]
    return ", ".join(shown) + (", ..." if len(names) > len(shown) else "") or "(none)"


def parse_signals(text: str | None) -> dict[Role, str]:
    """Parse the value of `--signals`, such as `ecg=Lead 2,abp=P1`."""
    roles = {str(role): role for role in ROLES}
    option = setting("signals")
    fix = f"Write it as {setting('signals', 'ecg=NAME,ppg=NAME,abp=NAME')}, with any of the three."
    signals: dict[Role, str] = {}
    # A comma that no `key=` follows is part of a name.
    for item in filter(str.strip, re.split(r"[,;](?=[^,;=]*=)", (text or "").strip(" ,;"))):
        key, _, name = (part.strip() for part in item.partition("="))
        if not name:
            raise UsageError(f"{option}: '{item}' is not ROLE=NAME.", fix)
        if key.lower() not in roles:
            raise UsageError(f"{option}: no role '{key}'.{did_you_mean(key.lower(), roles)}", fix)
        role = roles[key.lower()]
        if role in signals:
            raise UsageError(f"{option} names {role} twice.", fix)
        if name.casefold() in map(str.casefold, signals.values()):
            raise UsageError(f"{option} gives '{name}' two roles.", fix)
        if role == "abp" and name_key(name) in NOT_ARTERIAL:
            raise UsageError(
                f"{option}: {name} is not a systemic arterial pressure, so it cannot be a label.",
                "Name an arterial line, such as ABP or ART.",
            )
        signals[role] = name
    return signals
