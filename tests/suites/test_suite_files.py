from pathlib import Path

import pytest

from bpbench.cli.evaluate import EvaluateFlags
from bpbench.models.registry import load_registry
from bpbench.suites import suite
from bpbench.suites.suite import load_suite
from tests.support.cli import bpbench, bpbench_json
from tests.support.suites import write_suite

RELEASED = {
    "mimic3-v1": ("de0eaec8f411c10b", "subject", "calibrated", "standard", 1),
    "mimic3-small-v1": ("bfaadb7691a97d17", "subject", "calibrated", "quick", 7),
    "pulsedb-v1": ("3dcfa54ae91cf59f", "subject", "random", "standard", 1),
    "uci-v1": ("77e6c925c6723a47", "subject", "calibrated", "standard", 1),
    "vitaldb-v1": ("07d2a77037bcac3e", "subject", "calibrated", "standard", 1),
}


def test_a_released_suite_never_changes():
    """If the `standard` recipe changes, write its old limits into these files."""
    files = sorted(Path(suite.__file__).parent.glob("*.yaml"))
    found = {path.stem: load_suite(path.stem) for path in files}
    experiments = {
        name: (each.info.definition, *each.keys.protocols, each.keys.budget, len(each.keys.models))
        for name, each in found.items()
    }
    assert experiments == RELEASED
    for name, each in found.items():
        assert each.dataset == name and load_registry().select(each.keys.models)


def test_suites_lists_each_with_its_download():
    listed = {each["name"]: each for each in bpbench_json("suites")}
    assert list(listed) == ["mimic3", "mimic3-small", "pulsedb", "uci", "vitaldb"]
    assert 0 < listed["mimic3-small"]["download_bytes"] < listed["mimic3"]["download_bytes"]
    assert (listed["uci"]["db"], listed["uci"]["protocols"][0]) == ("uci", "subject")
    assert "450.0 MB" in bpbench("suites").stdout


def test_a_printed_suite_is_the_same_suite_until_it_is_changed(tmp_path):
    path, text = tmp_path / "mine.yaml", bpbench("suites", "mimic3-small").stdout
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert load_suite(str(path)).info == load_suite("MIMIC3-small").info
    path.write_text(text.replace("subjects: 200", "subjects: 20"))
    assert "a `name` of its own" in bpbench("suites", path, exit_code=2).stderr


def test_the_definition_follows_the_data_and_the_split_alone(tmp_path):
    def definition(**keys):
        return load_suite(str(write_suite(tmp_path / "s.yaml", db="uci", **keys))).info.definition

    (tmp_path / "names.txt").write_text("record\nb\na\n")
    (tmp_path / "narrow.yaml").write_text("sbp: [90, 160]")
    assert definition() == definition(models="pat", budget="quick", split={"seed": 0}, hours=None)
    assert definition(records=["a", "b"]) == definition(records="names.txt")
    assert definition(recipe="narrow.yaml") == definition(recipe={"sbp": [90, 160]})
    changes = [{}, {"hours": 1}, {"hours": 1, "excerpts": 2}, {"subjects": 5}, {"records": [1]}]
    changes += [{"recipe": "minimal"}, {"max_windows": 9}, {"split": {"calibration_s": 30}}]
    assert len({definition(**keys) for keys in changes}) == len(changes)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hour": 1}, "Did you mean 'hours'?"),
        ({"db": "mimc3"}, "Did you mean 'mimic3'?"),
        ({"db": None}, "'db' is missing"),
        ({"subjects": 0}, "subjects is 0"),
        ({"subjects": True}, "not yes or no"),
        ({"hours": "1,5"}, "decimal point"),
        ({"excerpts": 3}, "`hours`, which is not given"),
        ({"hours": 0.1, "excerpts": 100}, "under 30 s"),
        ({"protocols": ["subjet"]}, "Did you mean 'subject'?"),
        ({"protocols": []}, "protocols is []"),
        ({"budget": "fast"}, "budget is 'fast'"),
        ({"recipe": "standrd"}, "Did you mean 'standard'?"),
        ({"recipe": {"spb": [1, 2]}}, "unknown key 'spb'"),
        ({"records": {"a": 1}}, "no list of names"),
        ({"records": "absent.txt"}, "absent.txt"),
        ({"split": {"test_percent": 95}}, "nothing to train on"),
        ({"split": {"test": ["a"]}}, "both `train` and `test`"),
        ({"split": {"train": ["a"], "test": ["a"]}}, "'a' is listed twice"),
        ({"split": {"cuff_error": -1}}, "cannot be -1"),
        ({"as_published": True}, "needs `db: pulsedb`"),
        ({"also_trained_on": "uci"}, "no lists of sides"),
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
        (["run", "--suite", "uci", "--from", ".", "--seed", 0], "--seed cannot go with --suite"),
        (["run", "--suite", "uci", "--from", ".", "--sbp", "9:99"], "--sbp cannot go with"),
        (["run", "--suite", "pulsedb", "--from", ".", "--protocol", "temporal"], "no subset"),
        (["curate", "--suite", "mimic3"], "bpbench fetch --suite mimic3-v1"),
        (["split", "--suite", "mimic3"], "bpbench run --suite mimic3-v1"),
        (["demo", "--suite", "mimic3"], "run --suite"),
    ],
)
def test_flags_that_contradict_a_suite_are_refused_before_any_work(tmp_path, flags, words):
    assert words in bpbench(*flags, workspace=tmp_path / "work", exit_code=2).stderr
    assert not (tmp_path / "work").exists()


def test_a_suites_models_are_run_under_the_protocols_that_they_fit():
    suite = load_suite("mimic3-small")
    flags = EvaluateFlags().or_from(suite)
    plain, calibrated = ({e.name for e in flags.entries(p, suite)} for p in suite.keys.protocols)
    assert calibrated - plain == {"hold", "bpbench2026-calibrated"}
