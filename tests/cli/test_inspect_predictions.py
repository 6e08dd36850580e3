import shutil

import pytest

from tests.support.cli import bpbench, bpbench_json
from tests.support.studies import write_cuff_study

CALIBRATED = ("--protocol", "calibrated", "--folds", 2)


@pytest.fixture(scope="module")
def work(curated, tmp_path_factory):
    root = shutil.copytree(curated, tmp_path_factory.mktemp("inspect") / "work")
    for flags in ((), CALIBRATED, ("--on", "validation")):
        bpbench("evaluate", "--model", "pat", *flags, workspace=root)
    return root


@pytest.fixture(autouse=True)
def _no_drawing(request, monkeypatch):
    """Drawing the page takes most of the command's time."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("bpbench.reporting.inspection._image", lambda *_: "")


def first_windows(work, *flags):
    windows = bpbench_json("export", *flags, workspace=work)
    return {row["part"]: row["window_id"] for row in reversed(windows)}


@pytest.mark.parametrize("flags", [("--protocol", "subject"), CALIBRATED])
def test_a_test_window_shows_what_the_board_scored(work, flags):
    exported = ("export", "--what", "predictions", "--model", "pat", *flags)
    stored = bpbench_json(*exported, workspace=work)[-1]
    models = ("--model", "pat", "--model", "mean")
    shown = bpbench_json("inspect", stored["window_id"], *models, *flags, workspace=work)
    pat, mean = shown["predictions"]
    assert (pat["part"], pat["scored"], mean["model"]) == ("test", True, "mean")
    assert [pat["predicted"]["sbp"], pat["reference"]["dbp"]] == pytest.approx(
        [stored["sbp_pred"], stored["dbp"]], abs=1e-3
    )
    assert (pat["calibration"] is not None) == (flags == CALIBRATED)


def test_a_window_that_was_not_tested_is_given_its_part(work):
    for part, flags in (("train", ("--seed", 0, "--folds", 1)), ("calibration", CALIBRATED)):
        place = first_windows(work, *flags)[part]
        text = bpbench("inspect", place, "--model", "mean", *flags, workspace=work).stdout
        assert f"mean has no prediction: this window is in the {part} part" in text


def test_a_validation_board_scores_the_validation_part_and_not_the_test_part(work):
    places = first_windows(work, "--protocol", "subject")
    for part in ("validation", "test"):
        flags = ("--model", "mean", "--on", "validation")
        (shown,) = bpbench_json("inspect", places[part], *flags, workspace=work)["predictions"]
        assert (shown["part"], shown["scored"]) == (part, part == "validation")


@pytest.mark.slow
def test_a_cuff_reading_is_shown_for_each_of_its_windows(tmp_path):
    study = write_cuff_study(tmp_path / "source", 5)
    bpbench("curate", *study, "--label-span-s", 10, workspace=tmp_path)
    bpbench("evaluate", "--model", "hold", "--protocol", "calibrated", workspace=tmp_path)
    last = [
        row
        for row in bpbench_json("export", "--protocol", "calibrated", workspace=tmp_path)
        if row["part"] == "test"
    ][-1]
    assert last["window_id"] != last["reading"]
    flags = ("--model", "hold", "--output", tmp_path / "p.svg")
    text = bpbench("inspect", last["window_id"], *flags, workspace=tmp_path).stdout
    sentence = f"hold predicts {last['sbp'] - 2:.1f}/{last['dbp']:.1f} mmHg, an error of -2.0/0.0"
    assert sentence in text and sentence in (tmp_path / "p.svg").read_text(encoding="utf-8")
    dropped = bpbench_json("inspect", last["record"], "--at", 40, *flags[:2], workspace=tmp_path)
    assert (dropped["kept"], dropped["predictions"][0]["part"]) == (False, None)
    assert "curation dropped this window" in next(tmp_path.glob("reports/*")).read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sim001@20", "--model", "patt"], "Did you mean 'pat'"),
        (["--model", "pat"], "both a record and a time"),
        (["sim001@20", "--protocol", "subject"], "Add --model"),
        ([__file__, "--at", 0, "--model", "pat"], "bpbench predict"),
    ],
)
def test_a_wrong_request_is_refused(work, arguments, message):
    assert message in bpbench("inspect", *arguments, workspace=work, exit_code=2).stderr
