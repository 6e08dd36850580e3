import pytest

from bpbench.experiment.build import build_experiment
from bpbench.experiment.runner import _entries
from bpbench.experiment.suite import BUILT_IN, load_suite
from bpbench.experiment.suite_file import SplitKeys, SuiteFile
from bpbench.models.registry import load_registry
from tests.support.cli import bpbench, bpbench_json
from tests.support.suites import write_suite

RELEASED = {
    "mimic3-v1": ("de0eaec8f411c10b", "subject", "calibrated", "standard", 1),
    "mimic3-small-v1": ("bfaadb7691a97d17", "subject", "calibrated", "quick", 7),
    "mimic-bp-v1": ("019a25de7e4e07a3", "subject", "standard", 1),
    "ppg-bp-v1": ("192a6444aa22e724", "subject", "standard", 1),
    "pulsedb-v1": ("3dcfa54ae91cf59f", "subject", "random", "standard", 1),
    "uci-v1": ("77e6c925c6723a47", "subject", "calibrated", "standard", 1),
    "vitaldb-v1": ("07d2a77037bcac3e", "subject", "calibrated", "standard", 1),
    "mimic3-v2": ("107218d7dbfef481", "subject", "calibrated", "standard", 1),
    "mimic3-small-v2": ("79dcae48a99b18cb", "subject", "calibrated", "quick", 7),
    "vitaldb-v2": ("d666908edfe2e641", "subject", "calibrated", "standard", 1),
    "vitaldb-ppg-v1": ("80ecfc57e77fa88e", "subject", "calibrated", "standard", 1),
}


def test_a_released_suite_never_changes():
    """If the `standard` recipe changes, write its old limits into these files."""
    files = sorted(BUILT_IN.glob("*.yaml"))
    found = {path.stem: load_suite(path.stem) for path in files}
    experiments = {
        name: (
            each.suite.info.definition,
            *each.protocols,
            each.training.budget,
            len(each.training.models),
        )
        for name, each in found.items()
    }
    assert experiments == RELEASED
    for name, each in found.items():
        is_corrected = name.endswith("-v2") or name == "vitaldb-ppg-v1"
        assert each.suite.keys.curation_version == (3 if is_corrected else 2)
        assert each.data.name == name and load_registry().select(each.training.models)


def test_suites_lists_each_with_its_download():
    listed = {each["name"]: each for each in bpbench_json("suites")}
    assert list(listed) == [
        "mimic-bp",
        "mimic3",
        "mimic3-small",
        "ppg-bp",
        "pulsedb",
        "uci",
        "vitaldb",
        "vitaldb-ppg",
    ]
    assert 0 < listed["mimic3-small"]["download_bytes"] < listed["mimic3"]["download_bytes"]
    assert (listed["uci"]["db"], listed["uci"]["protocols"][0]) == ("uci", "subject")
    assert "520.0 MB" in bpbench("suites").stdout


def test_a_printed_suite_is_the_same_suite_until_it_is_changed(tmp_path):
    path, text = tmp_path / "mine.yaml", bpbench("suites", "mimic3-small").stdout
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert load_suite(str(path)).suite.info == load_suite("MIMIC3-small").suite.info
    path.write_text(text.replace("subjects: 200", "subjects: 20"))
    assert "a `name` of its own" in bpbench("suites", path, exit_code=2).stderr


@pytest.fixture
def definition(tmp_path):
    def of(**keys):
        path = write_suite(tmp_path / "s.yaml", **{"db": "pulsedb"} | keys)
        return load_suite(str(path)).suite.info.definition

    return of


def test_the_definition_follows_what_a_key_means_and_not_how_it_is_written(definition, tmp_path):
    (tmp_path / "names.txt").write_text("record\nb\na\n")
    (tmp_path / "narrow.yaml").write_text("sbp: [90, 160]")
    (tmp_path / "who.csv").write_text("record,subject\na,ann\nb,bob\n")
    (tmp_path / "saved.tsv").write_text("Subject\tRecord\r\nbob\tb\r\nann\ta\r\n", "utf-16")
    assert definition() == definition(split={"seed": 0}, hours=None)
    assert definition(records=["a", "b"]) == definition(records="names.txt")
    assert definition(recipe="narrow.yaml") == definition(recipe={"sbp": [90, 160]})
    before = definition(subjects_from="who.csv")
    assert before == definition(subjects_from="saved.tsv")
    (tmp_path / "who.csv").write_text("record,subject\na,ann\nb,ann\n")
    assert definition(subjects_from="who.csv") != before


SIDES = {"train": ["a"], "test": ["b"]}
OTHER_VALUES = {
    **{"name": "other", "version": 2, "description": "new", "db": "uci", "subjects": 5},
    **{"records": [1], "hours": 1, "excerpts": 2, "recipe": "minimal", "max_windows": 9},
    **{"as_published": True, "fs_hz": 250, "signals": "ecg=V", "subjects_from": "{subject}_*"},
    **{"whole_copy": {"records": 3}, "download_bytes": 1, "protocols": "temporal"},
    **{"also_trained_on": "mimic3", "budget": "quick", "models": "pat", "train_seeds": 4},
    **{"inputs": "ppg", "labels": "cuff.csv", "label_span_s": 10, "calibration": "shrunk"},
    "reported": [{"model": "theirs", "source": "their paper"}],
    "split": SIDES | {"seed": 1},
    "curation_version": 2,
    "one_record": True,
}
OTHER_SPLIT_VALUES = {"train": ["c"], "validation": ["c"], "test": ["c"], "random_test": ["c"]}
EXCLUDED = {
    *("name", "version", "description", "whole_copy", "download_bytes", "reported"),
    *("protocols", "also_trained_on", "budget", "models", "train_seeds", "calibration"),
    "curation_version",
}


@pytest.mark.parametrize("key", SuiteFile.model_fields)
def test_every_key_changes_the_definition_or_is_excluded_by_name(definition, key, tmp_path):
    (tmp_path / "cuff.csv").write_text("id,bp\na,120/80")
    needed = {"excerpts": {"hours": 1}, "label_span_s": {"labels": "cuff.csv"}}
    needed["one_record"] = {"hours": 1}
    base = {"split": SIDES} | needed.get(key, {})
    changes = definition(**base | {key: OTHER_VALUES[key]}) != definition(**base)
    assert changes == (key not in EXCLUDED)
    assert SuiteFile.NOT_IN_IDENTITY == EXCLUDED


@pytest.mark.parametrize("key", SplitKeys.model_fields)
def test_every_key_of_the_split_changes_the_definition(definition, key):
    base = {} if key == "folds" else SIDES
    assert definition(split=base | {key: OTHER_SPLIT_VALUES.get(key, 7)}) != definition(split=base)


def test_a_suites_own_models_are_checked_against_the_users_registry(tmp_path, own_registry):
    path = write_suite(tmp_path / "s.yaml", db="local", models=["pat", "linear", "kamanditya2024b"])
    assert "not built in: linear" in bpbench("suites", path).stderr
    write_suite(path, db="local", models="pat, linear")
    assert not bpbench("suites", path, "--registry", own_registry).stderr
    write_suite(path, db="local", models=["quadratic"])
    error = bpbench("suites", path, "--registry", own_registry, exit_code=2).stderr
    assert "no model named 'quadratic'" in error


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hour": 1}, "Did you mean 'hours'?"),
        ({"db": "mimc3"}, "Did you mean 'mimic3'?"),
        ({"db": None}, "'db' is missing"),
        ({"subjects": 0}, "subjects is 0"),
        ({"subjects": True}, "not yes or no"),
        ({"hours": "1,5"}, "decimal point"),
        ({"excerpts": 3}, "`excerpts` needs `hours`"),
        ({"hours": 0.1, "excerpts": 100}, "under 30 s"),
        ({"protocols": ["subjet"]}, "Did you mean 'subject'?"),
        ({"protocols": []}, "protocols is []"),
        ({"budget": "fast"}, "budget is 'fast'"),
        ({"recipe": "standrd"}, "Did you mean 'standard'?"),
        ({"recipe": {"spb": [1, 2]}}, "unknown key 'spb'"),
        ({"records": {"a": 1}}, "not a list of names"),
        ({"records": "absent.txt"}, "absent.txt"),
        ({"split": {"test_percent": 95}}, "nothing to train on"),
        ({"split": {"test": ["a"]}}, "both `train` and `test`"),
        ({"split": {"train": ["a"], "test": ["a"]}}, "'a' is listed twice"),
        ({"split": {"cuff_error": -1}}, "cannot be -1"),
        ({"as_published": True}, "needs `db: pulsedb`"),
        ({"also_trained_on": "uci"}, "does not list its training and test sets"),
        ({"models": ["kamanditya204"]}, "Did you mean 'kamanditya2024'?"),
        ({"subjects_from": "who.cvs"}, "who.cvs"),
        ({"subjects_from": "absent.csv"}, "absent.csv"),
        ({"subjects_from": "(p"}, "nor a valid pattern"),
        ({"name": "../up"}, "letters, digits"),
    ],
)
def test_a_wrong_suite_is_refused_with_its_file_and_its_key(tmp_path, keys, words):
    path = write_suite(tmp_path / "mine.yaml", **{"db": "mimic3"} | keys)
    error = bpbench("suites", path, exit_code=2).stderr
    assert words in error and "mine.yaml" in error


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["run", "--suite", "mimic3-smal"], "Did you mean 'mimic3-small'?"),
        (["run", "--suite", "pulsedb"], "--from DIR"),
        (["run", "--suite", "uci", "--from", ".", "--model", "nope"], "no model named"),
        (
            ["run", "--suite", "uci", "--from", ".", "--seed", 0],
            "--seed cannot be used with --suite",
        ),
        (["run", "--suite", "uci", "--from", ".", "--sbp", "9:99"], "--sbp cannot be used with"),
        (["run", "--suite", "pulsedb", "--from", ".", "--protocol", "temporal"], "no subset"),
        (["curate", "--suite", "mimic3"], "bpbench fetch --suite mimic3-v2"),
        (["split", "--suite", "mimic3"], "bpbench run --suite mimic3-v2"),
        (["demo", "--suite", "mimic3"], "run --suite"),
    ],
)
def test_flags_that_contradict_a_suite_are_refused_before_any_work(tmp_path, flags, words):
    assert words in bpbench(*flags, workspace=tmp_path / "work", exit_code=2).stderr
    assert not (tmp_path / "work").exists()


def test_a_suites_models_are_run_under_the_protocols_that_they_fit():
    suite = build_experiment({"suite": "mimic3-small"}, every_protocol=True)
    plain, calibrated = ({entry.name for entry in _entries(suite, p)} for p in suite.protocols)
    assert calibrated - plain == {"hold", "hold-shrunk", "bpbench2026-calibrated"}
