"""Recipes: which records, leads and windows a dataset keeps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bpbench.arrays import WINDOW_S
from bpbench.curation.checks import ALWAYS, CHECKS, Bounds
from bpbench.errors import UsageError, did_you_mean
from bpbench.text.settings import load_yaml

_BUILT_IN = Path(__file__).parent / "recipes"
_CHECKS = {check.key: check for check in CHECKS if check.key not in ("max_missing", "min_beats")}
_SPANS = ("skip_first_s", "min_length_s", "max_length_s")
_PLAIN = ("neonates", "dbp_at", *_SPANS)
_KEYS = ("name", "description", "extends", "ecg_leads", "usual_pat_s", *_PLAIN, *_CHECKS)


@dataclass(frozen=True)
class Recipe:
    name: str
    limits: Mapping[str, Bounds]
    ecg_leads: tuple[str, ...] = ()
    neonates: bool = False
    skip_first_s: float | None = None
    min_length_s: float | None = None
    max_length_s: float | None = None
    """Both lengths count from the end of what is skipped."""
    dbp_at: str = "lowest"
    usual_pat_s: tuple[float, float] | None = None
    """Where the arrival time lies if the rhythm cannot tell. None leaves it to the database."""

    def span(self) -> tuple[int, int]:
        """The windows of a record that it uses, as [first, stop)."""
        first = math.ceil((self.skip_first_s or 0) / WINDOW_S)
        return first, first + int((self.max_length_s or 1e10) // WINDOW_S)

    def settings(self) -> dict[str, Any]:
        """Every key of a recipe file that decides the result. `from_settings` reads them back."""
        values: dict[str, Any] = {key: getattr(self, key) for key in _PLAIN}
        values["ecg_leads"] = list(self.ecg_leads)
        values["usual_pat_s"] = self.usual_pat_s and list(self.usual_pat_s)
        for key, check in _CHECKS.items():
            low, high = self.limits.get(key, (None, None))
            ends = None if low is None and high is None else [low, high]
            values[key] = {"min": low, "max": high, "range": ends}[check.form]
        return values


def built_in_recipes() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.yaml"))


def _number(value: object, what: str) -> float | None:
    if value is None or value == "":
        return None
    try:
        number = math.nan if isinstance(value, bool) else float(str(value).replace(",", "."))
    except ValueError:
        number = math.nan
    if not abs(number) < 1e12:
        raise UsageError(f"{what}: '{value}' is not a number.", "Give one, or null for no limit.")
    return number


def parse_bounds(value: object, what: str) -> Bounds:
    """Read `[60, 220]`, `60:220` or `60:`."""
    ends = [end.strip() for end in value.split(":")] if isinstance(value, str) else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise UsageError(
            f"{what}: '{value}' is not a pair of bounds.",
            "Give the low and the high one: 60:220 on the command line, [60, 220] in a recipe.",
        )
    low, high = (_number(end, what) for end in ends)
    if low is not None and high is not None and low >= high:
        raise UsageError(
            f"{what}: the low bound {low:g} is not below the high bound {high:g}.",
            f"Give the low one first, as in {min(low, high):g}:{max(low, high + 1):g}.",
        )
    return low, high


def _with_setting(recipe: Recipe, key: str, value: Any, what: str) -> Recipe:
    if key in _CHECKS:
        limits = {name: bounds for name, bounds in recipe.limits.items() if name != key}
        form = _CHECKS[key].form
        if value is not None and form == "range":
            limits[key] = parse_bounds(value, what)
        elif value is not None:
            number = _number(value, what)
            limits[key] = (number, None) if form == "min" else (None, number)
        if limits.get(key) == (None, None) and key not in ALWAYS:
            del limits[key]
        return replace(recipe, limits=limits)
    if key in _SPANS:
        seconds = _number(value, what)
        if seconds is not None and seconds < 0:
            raise UsageError(f"{what}: {seconds:g} is negative.", "Give a time in seconds.")
        spans: dict[str, Any] = {key: seconds or None}
        return replace(recipe, **spans)
    if key == "neonates":
        if not isinstance(value, bool):
            raise UsageError(f"{what}: '{value}' is neither true nor false.")
        return replace(recipe, neonates=value)
    if key == "dbp_at":
        if (place := str(value or "lowest").strip().lower()) not in ("lowest", "foot"):
            raise UsageError(f"{what}: '{value}' is no place in a pulse.", "Write lowest or foot.")
        return replace(recipe, dbp_at=place)
    if key == "usual_pat_s":
        if value is None:
            return replace(recipe, usual_pat_s=None)
        low, high = parse_bounds(value, what)
        if low is None or high is None or low < -0.3 or high > 1.7:
            raise UsageError(
                f"{what}: '{value}' is not within the delays that are sought.",
                "Give two times in seconds from -0.3 to 1.7, as in [0.1, 0.4].",
            )
        return replace(recipe, usual_pat_s=(low, high))
    if key == "ecg_leads":
        leads = [value] if isinstance(value, str) else value or []
        if not isinstance(leads, list) or not all(isinstance(lead, str) for lead in leads):
            raise UsageError(f"{what}: '{value}' is not a list of leads.", "Write it as [I, II].")
        return replace(recipe, ecg_leads=tuple(leads))
    return replace(recipe, name=str(value)) if key == "name" and value else recipe


def from_settings(values: Mapping[str, Any], where: str, base: Recipe | None = None) -> Recipe:
    recipe = base or Recipe("", {})
    for key, value in values.items():
        if key not in _KEYS:
            raise UsageError(
                f"{where}: unknown key '{key}'.{did_you_mean(str(key).lower(), _KEYS)}",
                f"A recipe's keys are: {', '.join(_KEYS)}.",
            )
        recipe = _with_setting(recipe, key, value, f"{where}: {key}")
    return recipe


def _find(name: str, folder: Path) -> Path:
    known = built_in_recipes()
    built_in = name.lower() in known
    path = _BUILT_IN / f"{name.lower()}.yaml" if built_in else folder / Path(name).expanduser()
    if not path.exists() or path.is_dir():
        raise UsageError(
            f"no recipe or file named '{name}'.{did_you_mean(name, known)}",
            f"Give a YAML file, or one of: {', '.join(known)}.",
        )
    return path


def _load(path: Path, extending: tuple[Path, ...]) -> Recipe:
    if path.resolve() in extending or len(extending) > 20:
        raise UsageError(f"the recipe {path} extends itself.", "Change its `extends` key.")
    values = load_yaml(path)
    if not isinstance(values, dict):
        raise UsageError(f"{path} holds no recipe.", "Write lines such as `sbp: [90, 200]`.")
    return recipe_from(values, path, extending)


def recipe_from(values: Mapping[str, Any], path: Path, extending: tuple[Path, ...] = ()) -> Recipe:
    """From the keys that stand in the file at `path`."""
    base = Recipe("", {})
    if parent := values.get("extends", "standard"):
        base = _load(_find(str(parent), path.parent), (*extending, path.resolve()))
    return from_settings(values, str(path), replace(base, name=path.stem))


def load_recipe(name_or_file: str | Path, folder: Path = Path()) -> Recipe:
    """A built-in recipe, or a file. A file changes `standard` unless `extends` says otherwise."""
    return _load(_find(str(name_or_file), folder), ())


def with_bounds(recipe: Recipe, bounds: Mapping[str, str | None]) -> Recipe:
    """Apply --sbp, --dbp and --pp. The name then shows that the recipe was changed."""
    given = {
        key: parse_bounds(text, f"--{key}") for key, text in bounds.items() if text is not None
    }
    changed = [key for key in given if given[key] != recipe.limits.get(key)]
    name = "+".join([recipe.name, *changed])
    return replace(recipe, name=name, limits={**recipe.limits, **given})
