import pytest

from bpbench.errors import UsageError
from bpbench.models.budgets import plan_training
from bpbench.models.registry import load_registry, with_trusted_code
from bpbench.models.variants import trials_of


@pytest.fixture
def entry(tmp_path):
    def load(text):
        (tmp_path / "mine.yaml").write_text(f"models:\n  mine: {text}")
        return load_registry([tmp_path / "mine.yaml"]).get("mine")

    return load


@pytest.mark.parametrize(
    "base", [e for e in load_registry().entries if not e.recalls], ids=lambda e: e.name
)
def test_an_unchanged_variant_is_the_same_model_with_no_claim_to_the_paper(entry, base):
    mine = entry(f"{{extends: {base.name}}}")
    assert (mine.identity(), mine.needs, mine.speed) == (base.identity(), base.needs, base.speed)
    assert (mine.kind, mine.citation, mine.reported.sbp, mine.fidelity) == ("user", "", None, None)


def test_a_variant_changes_only_the_keys_that_it_gives(entry):
    base = load_registry().get("seo2022")
    nested = entry("{extends: seo2022, training: {epochs: 3}, input: {seconds: 10}}")
    dotted = entry("{extends: seo2022, training.epochs: 3, input.seconds: 10}")
    assert nested == dotted and (nested.training.epochs, nested.input.seconds) == (3, 10)
    assert (nested.training.loss, nested.input.signals) == (base.training.loss, base.input.signals)


def test_a_searched_rate_and_batch_hold_at_every_budget(entry):
    for base in load_registry().entries:
        if base.training and (base.training.short_learning_rate or base.training.quick_batch):
            search = "{training.learning_rate: [1e-2, 3e-5], training.batch: [8]}"
            trials = trials_of(entry(f"{{extends: {base.name}, search: {search}}}"))
            plans = [plan_training("quick", trial.entry.training, 1000) for trial in trials]
            assert [(plan.learning_rate, plan.batch) for plan in plans] == [(1e-2, 8), (3e-5, 8)]
    assert trials


def test_a_large_search_is_refused_with_its_count_unless_it_is_sampled(entry):
    values = list(range(11))
    large = f"extends: seo2022, search: {{options.a: {values}, options: {{b: {values}}}}}"
    with pytest.raises(UsageError, match="has 121 combinations"):
        trials_of(entry(f"{{{large}}}"))

    def sample(count, seed=0):
        trials = trials_of(entry(f"{{{large}, search_sample: {count}, search_seed: {seed}}}"))
        return {tuple(trial.values.values()) for trial in trials}

    assert sample(5) == sample(5) != sample(5, seed=1)
    assert sample(5) < sample(20) and (len(sample(20)), len(sample(500))) == (20, 121)


def test_a_searched_file_is_found_beside_the_registry_and_shown_without_its_folder(entry, tmp_path):
    for name in ("a.py", "b.py"):
        (tmp_path / name).write_text(f"build = None  # {name}")
    trials = trials_of(entry("{search: {builder: ['a.py:build', 'b.py:build']}}"))
    assert [trial.values["builder"] for trial in trials] == ["a.py:build", "b.py:build"]
    assert trials[1].entry.builder == f"{tmp_path / 'b.py'}:build"
    moved = trials[1].entry.model_copy(update={"builder": "b.py:build"})
    assert with_trusted_code(moved, [tmp_path / "mine.yaml"]).builder == trials[1].entry.builder


def test_a_variant_of_a_search_keeps_the_keys_that_it_does_not_fix(entry):
    base = "{extends: seo2022, search: {options.a: [1, 2, 2], options.b: [3, 4]}}"
    mine = entry(f"{{extends: base, options: {{b: 9}}}}\n  base: {base}")
    options = [trial.entry.options for trial in trials_of(mine)]
    assert [(each["a"], each["b"]) for each in options] == [(1, 9), (2, 9)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{extends: seo2021}", "Did you mean 'seo2022'"),
        ("{extends: mine}", "extends itself"),
        ("{extends: other}\n  other: {extends: mine}", "extends itself"),
        ("{extends: hold}", "only a built-in baseline"),
        ("{extends: seo2022, search: [1, 2]}", "names no setting"),
        ("{extends: seo2022, search: {training.batch: 8}}", "no list"),
        ("{extends: seo2022, search: {training.batch: []}}", "no list"),
        ("{extends: seo2022, search: {training.learning_rat: [1]}}", "learning_rate"),
        ("{extends: seo2022, search: {training.learning_rate: [1, -1]}}", "greater than 0"),
        ("{extends: seo2022, search: {name: [a, b]}}", "cannot be searched"),
        ("{extends: seo2022, search: {builder.x: [a]}}", "builder"),
    ],
)
def test_a_wrong_variant_is_refused_with_its_cause(entry, text, message):
    with pytest.raises(UsageError, match=message):
        entry(text)
