from contextlib import suppress
from typing import Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel

from bpbench.errors import UsageError
from bpbench.text.settings import load_yaml, validate


class Check(BaseModel, extra="forbid"):
    flat_s: float
    mode: Literal["window", "beatpair"] = "window"


class Recipe(BaseModel, extra="forbid"):
    checks: dict[str, Check | None]


def loaded(folder, text):
    (folder / "a.yaml").write_text(text, encoding="utf-16")
    return load_yaml(folder / "a.yaml")


def test_values_mean_what_they_look_like(tmp_path):
    text = "rate: 1e-3\nbounds: 60:45\nid: 010\nday: 2024-01-02\nn: 50_000\nx: -.5\n"
    assert loaded(tmp_path, text) == {
        **{"rate": 0.001, "bounds": "60:45", "id": "010"},
        **{"day": "2024-01-02", "n": 50000, "x": -0.5},
    }


def test_a_merged_key_may_be_overridden(tmp_path):
    assert loaded(tmp_path, "a: &a {x: 1, y: 2}\nb: {<<: *a, x: 3}")["b"] == {"x": 3, "y": 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: 'a' is given twice"),
        ("a:\n\tb: 2", "not tabs"),
        ("a: !!python/object/apply:os.getcwd []", "line 1"),
        ("a: &a [*a]", "nested deeper"),
    ],
)
def test_bad_yaml_is_explained(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        loaded(tmp_path, text)


@pytest.mark.parametrize(
    ("check", "cause"),
    [
        ({"flat_z": 1}, "mine.yaml: unknown key 'checks.a.flat_z'. Did you mean 'flat_s'"),
        ({}, "'checks.a.flat_s' is missing"),
        ({"flat_s": "0,5"}, "decimal point"),
        ({"flat_s": 1, "mode": "windows"}, "Did you mean 'window'"),
        ([1], "should hold `key: value` lines"),
    ],
)
def test_a_wrong_setting_is_named_with_its_fix(check, cause):
    with pytest.raises(UsageError, match=cause):
        validate(Recipe, {"checks": {"a": check}}, "mine.yaml")


PARTS = [*"a1:-[]{},\n \t'\"#?|", "&a ", "*a", "<<", "!!int ", "!!bool ", "!!timestamp ", ": "]


@given(parts=st.lists(st.sampled_from(PARTS), max_size=12))
def test_damaged_yaml_never_crashes(tmp_path, parts):
    with suppress(UsageError):
        assert isinstance(validate(Recipe, loaded(tmp_path, "".join(parts)), "a"), Recipe)
