"""Recipes: which records, leads and windows a dataset keeps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, RootModel, StrictBool, create_model

from bpbench.arrays import WINDOW_S
from bpbench.curation.checks import CHECKS, FIXED, Bounds
from bpbench.errors import UsageError, did_you_mean
from bpbench.spelling import setting
from bpbench.text.keys import NUMERIC, Keys, as_list
from bpbench.text.settings import load_yaml, validate

CURATION_VERSION = 3
"""Raise it with any change to what is read, measured or kept, so that nothing old is reused."""
UNSTATED_VERSION = 2
"""The version of a stored recipe that names none. It is also the oldest that runs."""
CurationVersion = Annotated[int, NUMERIC, Field(ge=UNSTATED_VERSION, le=CURATION_VERSION)]

_BUILT_IN = Path(__file__).parent / "recipes"
_CHECKS = {check.key: check for check in CHECKS if check.key not in FIXED}
_PLAIN = ("neonates", "dbp_at", "skip_first_s", "min_length_s", "max_length_s")
_NO_LIMIT: Bounds = (None, None)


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
    curation_version: int = CURATION_VERSION

    def span(self) -> tuple[int, int]:
        """The windows of a record that it uses, as [first, stop)."""
        first = math.ceil((self.skip_first_s or 0) / WINDOW_S)
        return first, first + int((self.max_length_s or 1e10) // WINDOW_S)

    def settings(self) -> dict[str, Any]:
        """Every key of a recipe file that decides the result. `stored_recipe` reads them back."""
        values: dict[str, Any] = {key: getattr(self, key) for key in _PLAIN}
        values["ecg_leads"] = list(self.ecg_leads)
        values["usual_pat_s"] = self.usual_pat_s and list(self.usual_pat_s)
        if self.curation_version != UNSTATED_VERSION:
            values["curation_version"] = self.curation_version
        for key, check in _CHECKS.items():
            low, high = self.limits.get(key, (None, None))
            ends = None if low is None and high is None else [low, high]
            values[key] = {"min": low, "max": high, "range": ends}[check.form]
        return values


def built_in_recipes() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.yaml"))


def _decimal(value: Any) -> Any:
    """Accept a decimal comma, and an empty text for no limit."""
    if not isinstance(value, str):
        return value
    try:
        return float(value.replace(",", ".")) if value.strip() else None
    except ValueError:
        raise ValueError(f"'{value}' is not a number. Give one, or null for no limit") from None


def _pair(value: Any) -> Any:
    """Accept `[60, 220]`, `60:220` or `60:`."""
    ends = value.split(":") if isinstance(value, str) else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(f"'{value}' is not a pair of bounds. Write it as 60:220, or as [60, 220]")
    return ends


def _ordered(bounds: Bounds) -> Bounds:
    low, high = bounds
    if low is not None and high is not None and low >= high:
        raise ValueError(
            f"the low bound {low:g} is not below the high bound {high:g}. Give the low bound "
            f"first, as in {high:g}:{max(low, high + 1):g}"
        )
    return bounds


_Number = Annotated[
    Annotated[float, NUMERIC, Field(gt=-1e12, lt=1e12)] | None, BeforeValidator(_decimal)
]
_Bounds = Annotated[tuple[_Number, _Number], BeforeValidator(_pair), AfterValidator(_ordered)]
_Seconds = Annotated[
    Annotated[float, NUMERIC, Field(ge=0, lt=1e12)] | None,
    BeforeValidator(_decimal),
    AfterValidator(lambda seconds: seconds or None),
]
_DelayS = Annotated[float, NUMERIC, Field(ge=-0.3, le=1.7), BeforeValidator(_decimal)]


class _PlainKeys(Keys):
    name: Any = None
    description: Any = None
    extends: Any = None
    ecg_leads: Annotated[
        tuple[str, ...], BeforeValidator(lambda leads: as_list(leads or None))
    ] = ()
    neonates: StrictBool = False
    skip_first_s: _Seconds = None
    min_length_s: _Seconds = None
    max_length_s: _Seconds = None
    dbp_at: Annotated[
        Literal["lowest", "foot"], BeforeValidator(lambda at: str(at or "lowest").strip().lower())
    ] = "lowest"
    usual_pat_s: (
        Annotated[tuple[_DelayS, _DelayS], BeforeValidator(_pair), AfterValidator(_ordered)] | None
    ) = None
    curation_version: CurationVersion = CURATION_VERSION


_CHECK_KEYS: dict[str, Any] = {
    key: (_Bounds | None if check.form == "range" else _Number, None)
    for key, check in _CHECKS.items()
}
_RecipeFile = create_model("RecipeFile", __base__=_PlainKeys, **_CHECK_KEYS)


def _with_keys(recipe: Recipe, values: Mapping[str, Any], where: str) -> Recipe:
    """Return the recipe with a file's keys applied. `where` names the file in an error."""
    given = validate(_RecipeFile, values, where).model_dump(exclude_unset=True)
    limits = dict(recipe.limits)
    plain = (*_PLAIN, "ecg_leads", "usual_pat_s", "curation_version")
    for key in given.keys() & _CHECKS.keys():
        value = given[key]
        by_form = {"min": (value, None), "max": (None, value), "range": value or _NO_LIMIT}
        limits[key] = by_form[_CHECKS[key].form]
    return replace(
        recipe,
        name=str(given.get("name") or recipe.name),
        limits={key: bounds for key, bounds in limits.items() if bounds != _NO_LIMIT},
        **{key: given[key] for key in plain if key in given},
    )


def stored_recipe(settings: Mapping[str, Any], where: str) -> Recipe:
    """Rebuild the recipe that a dataset or a run stored, with its curation version."""
    return _with_keys(Recipe("", {}, curation_version=UNSTATED_VERSION), settings, where)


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


def _load(path: Path, version: int, extending: tuple[Path, ...]) -> Recipe:
    if path.resolve() in extending or len(extending) > 20:
        raise UsageError(f"the recipe {path} extends itself.", "Change its `extends` key.")
    values = load_yaml(path)
    if not isinstance(values, dict):
        raise UsageError(f"{path} holds no recipe.", "Write lines such as `sbp: [90, 200]`.")
    return recipe_from(values, path, version, extending)


def recipe_from(
    values: Mapping[str, Any], path: Path, version: int, extending: tuple[Path, ...] = ()
) -> Recipe:
    """Build a recipe from the keys that stand in the file at `path`.

    `version` is its curation version, unless it or a recipe that it extends names one.
    """
    base = Recipe("", {}, curation_version=version)
    if parent := values.get("extends", "standard"):
        base = _load(_find(str(parent), path.parent), version, (*extending, path.resolve()))
    return _with_keys(replace(base, name=path.stem), values, str(path))


def load_recipe(
    name_or_file: str | Path, folder: Path = Path(), version: int = CURATION_VERSION
) -> Recipe:
    """A built-in recipe, or a file. A file changes `standard` unless `extends` says otherwise."""
    return _load(_find(str(name_or_file), folder), version, ())


def with_bounds(recipe: Recipe, bounds: Mapping[str, object]) -> Recipe:
    """Replace some of a recipe's bounds. Its name then shows which were changed."""
    given = {key: validate(RootModel[_Bounds], bounds[key], setting(key)).root for key in bounds}
    changed = [key for key in given if given[key] != recipe.limits.get(key)]
    return replace(
        recipe, name="+".join([recipe.name, *changed]), limits={**recipe.limits, **given}
    )
