import shutil
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from tests.support import suites
from tests.support.cli import bpbench, bpbench_json
from tests.support.mirrors import flip_byte
from tests.support.results_files import in_arrays, in_manifest, in_runs, rewritten
from tests.support.workspaces import scores, stored_content


@dataclass
class Lab:
    work: Path
    file: Path
    rows: list


@pytest.fixture(scope="module")
def labs(tmp_path_factory, own_registry):
    """`ours` has every patient and the model `linear`. `theirs` lacks a test patient."""
    root = tmp_path_factory.mktemp("labs")
    sides = suites.mimic3_copy(root / "copy")

    def lab(name, *flags):
        flags = (*flags, "--from", root / "copy", "--registry", own_registry)
        rows = bpbench_json("run", *flags, workspace=root / name)
        file = root / f"{name}.zip"
        bpbench("export", "--what", "results", "--output", file, workspace=root / name)
        return Lab(root / name, file, rows)

    suite = ("--suite", "mimic3-small", "--model")
    found = {"ours": lab("ours", *suite, "linear")}
    folds = ("--db", "mimic3", "--folds", 4, "--model", "linear")
    found["folds"] = lab("folds", *folds)
    shutil.rmtree(root / "copy/p00" / sides["test"][0])
    found["theirs"] = lab("theirs", *suite, "linear,long")
    found["fewer"] = lab("fewer", *folds)
    text = bpbench("suites", "mimic3-small").stdout.replace("version: 2", "version: 9")
    (root / "v2.yaml").write_text(text)
    found["later"] = lab("later", "--suite", root / "v2.yaml", "--model", "mean")
    return found


def board(work, *files, flags=(), **options):
    results = (word for file in files for word in ("--results", file))
    return bpbench_json("leaderboard", *results, *flags, workspace=work, **options)


@pytest.mark.parametrize("name", ["ours", "folds"])
def test_a_file_alone_gives_its_labs_own_figures(labs, tmp_path, name):
    same = ("model", "protocol", "split", "rank", "windows", "coverage", "breakdowns", "runs")
    for row, theirs in zip(board(tmp_path, labs[name].file), labs[name].rows, strict=True):
        assert [row[key] for key in same] == [theirs[key] for key in same]
        assert (row["results"], row["sbp"]["mae_ci"]) == (name, theirs["sbp"]["mae_ci"])
    assert not list(tmp_path.iterdir())


def test_a_file_holds_no_signal_no_figure_and_no_folder_of_its_lab(labs):
    with zipfile.ZipFile(labs["ours"].file) as archive:
        text = archive.read("results.json").decode()
        arrays = [np.load(archive.open(n)) for n in archive.namelist() if n.endswith(".npy")]
    assert max(array.size for array in arrays) == 2 * labs["ours"].rows[0]["windows"]
    assert '"own_models.py:Linear"' in text and str(Path(__file__).parents[1]) not in text
    assert "skill" not in text and "hardware" in text


def test_labs_are_compared_on_their_common_windows_and_told_so(labs):
    before = stored_content(labs["ours"].work)
    rows = board(labs["ours"].work, labs["theirs"].file, flags=["--suite", "mimic3-small"])
    theirs = scores(row for row in labs["theirs"].rows if row["protocol"] == "subject")
    names = {(row["model"], row["results"]) for row in rows}
    assert names == {("linear", "theirs"), ("long", "theirs")} | {
        (name, None) for name in ("linear", "mean", "pat", "heart-rate")
    }
    for row in rows:
        # Only a test patient is missing, so both labs trained the same models.
        assert row["sbp"]["mae"] == pytest.approx(theirs[row["model"]]["sbp"]["mae"])
        assert row["windows"] == theirs["mean"]["windows"] < labs["ours"].rows[0]["windows"]
        assert row["sbp"]["vs_leader"] and "common to all" in row["remarks"][0]
    text = bpbench("leaderboard", "--results", labs["theirs"].file, workspace=labs["ours"].work)
    assert "linear [theirs]" in text.stdout and "The test windows differ" in text.stdout
    assert stored_content(labs["ours"].work) == before


def test_runs_of_no_suite_meet_too_whatever_fold_tested_a_window(labs, tmp_path):
    rows = board(tmp_path, labs["folds"].file, labs["fewer"].file, labs["fewer"].file)
    assert len(rows) == 5 and {row["subjects"] for row in rows} == {7}
    fewer = next(row for row in rows if row["results"] == "fewer")
    assert fewer["sbp"]["mae"] == pytest.approx(scores(labs["fewer"].rows)["linear"]["sbp"]["mae"])


def test_every_figure_is_computed_again_and_the_labels_are_ones_own(labs, tmp_path):
    ours = labs["ours"]
    higher = rewritten(ours.file, tmp_path / "up.zip", in_arrays("predicted", lambda a: a + 7))
    rows = board(ours.work, higher, flags=["--protocol", "subject"])
    errors = {row["results"]: row["sbp"]["md"] for row in rows if row["model"] == "linear"}
    assert errors["up"] == pytest.approx(errors[None] + 7, abs=1e-3) and not rows[0]["remarks"]
    moved = rewritten(ours.file, tmp_path / "x.zip", in_arrays("reference", lambda a: a + 7))
    error = bpbench("leaderboard", "--results", moved, workspace=ours.work, exit_code=2).stderr
    assert "no test window in common" in error and "The labels of this workspace and x" in error


@pytest.mark.parametrize("flags", [[], ["--suite", "mimic3-small"]])
@pytest.mark.parametrize(("name", "words"), [("later", "version 9"), ("folds", "no suite")])
def test_another_suite_or_version_is_not_ranked_with_ours(labs, name, words, flags):
    flags = ("--results", labs[name].file, *flags)
    done = bpbench("leaderboard", *flags, workspace=labs["ours"].work, exit_code=2)
    assert words in done.stderr and not done.stdout


@pytest.mark.slow
def test_a_page_draws_another_labs_rows_and_keeps_its_text_as_text(labs, tmp_path):
    file = rewritten(labs["folds"].file, tmp_path / "b.zip", in_runs(model="<script>x</script>"))
    page = bpbench("leaderboard", "--results", file, "--format", "html", workspace=tmp_path).stdout
    assert "&lt;script&gt;x&lt;/script&gt;" in page and "<script>x" not in page
    assert "Mean of the two SBPs" in page


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def rows_declared(rows):
    return in_manifest(lambda c: [table.update(rows=rows) for table in c["windows"].values()])


DAMAGE = {
    "no manifest": (lambda members: members.pop("results.json"), "results.json"),
    "no array": (lambda members: members.pop(next(iter(members))), "a part is missing"),
    "not JSON": (lambda members: members.update({"results.json": b"\xff"}), "not a JSON"),
    "edited": (
        lambda m: m.update({"results.json": m["results.json"].replace(b"linear", b"better")}),
        "checksum",
    ),
    "newer": (in_manifest(lambda content: content.update(format_version=99)), "Upgrade"),
    "a bomb": (lambda members: members.update(padding=bytes(300 << 20)), "too large"),
    "a long array": (in_arrays("predicted", lambda a: np.tile(a, (2, 1))), "too large"),
    "a short array": (in_arrays("answered", lambda a: a[1:]), "is not an array of"),
    "many rows": (rows_declared(10**12), "declares"),
    "a pickle": (in_arrays("predicted", lambda _: np.array([Trap()])), "is not an array of"),
    "NaN": (in_arrays("predicted", lambda a: a * np.nan), "not a pressure"),
    "repeated windows": (in_arrays("key", np.zeros_like), "contradicts"),
    "unknown subjects": (in_arrays("subject", lambda a: a + 50), "contradicts"),
    "no run": (in_manifest(lambda content: content.update(runs=[])), "no run"),
    "a wrong type": (in_runs(parameters="many"), "parameters"),
    "a wrong entry": (in_runs(entry={"assumptions": 3}), "assumptions"),
    "a path": (in_runs(fingerprint="../../x"), "fingerprint"),
    "a budget": (in_runs(budget="endless"), "budget"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_bad_file_gets_a_clear_error_and_runs_nothing(labs, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    change, words = DAMAGE[name]
    file = rewritten(labs["ours"].file, tmp_path / "bad.zip", change)
    error = bpbench("leaderboard", "--results", file, workspace=tmp_path, exit_code=2).stderr
    assert words in error and "bad.zip" in error and not Path("sprung").exists()


def test_a_cut_flipped_or_absent_file_gets_a_clear_error(labs, tmp_path):
    data, file = labs["ours"].file.read_bytes(), tmp_path / "bad.zip"
    flags = ("leaderboard", "--results", file)
    assert "cannot read" in bpbench(*flags, workspace=tmp_path, exit_code=2).stderr
    for content in (b"", data[: len(data) // 2], data):
        file.write_bytes(content)
        if content == data:
            flip_byte(file, 90)
        assert "not a complete results" in bpbench(*flags, workspace=tmp_path, exit_code=2).stderr


def test_export_narrows_by_flags_and_writes_only_a_zip(labs, tmp_path):
    flags, work = ("export", "--what", "results", "--output"), labs["theirs"].work
    assert "FILE.zip" in bpbench(*flags, tmp_path / "r.csv", workspace=work, exit_code=2).stderr
    narrow = ("--model", "long", "--protocol", "subject")
    assert bpbench_json(*flags, tmp_path / "r.zip", *narrow, workspace=work)["rows"] == 4
    models = {row["model"] for row in board(tmp_path, tmp_path / "r.zip")}
    assert models == {"long", "mean", "pat", "heart-rate"}
