import shutil

import pytest

from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    dataset = write_table_dataset(tmp_path_factory.mktemp("work"), cohort(60, 4), per_shard=60)
    store_runs(dataset, "mean", None)
    for seed in range(3):
        store_runs(dataset, "net", 3, train_seed=seed)
    store_runs(dataset, "twin", 3)
    store_runs(dataset, "$a_$", 20, cut_short=True, progress="5 of 9 examples")
    for subset in (5, 9):
        store_runs(dataset, "curve", 4, subset=subset)
    for name in ("net", "late"):
        store_runs(dataset, name, 3, SplitSettings(seed=1))
    return dataset.workspace.root


def test_the_difference_is_the_boards_own(work):
    board = bpbench_json("leaderboard", "--seed", 0, workspace=work)
    for row in (each for each in board[1:] if each["ranked"]):
        compared = bpbench_json("compare", row["model"], board[0]["model"], workspace=work)
        for target in ("sbp", "dbp"):
            ours, leader = compared[target], row[target]["vs_leader"]
            assert [ours[key] for key in ("difference", "ci", "verdict")] == [
                leader[key] for key in ("mae", "ci", "verdict")
            ]
            assert ours["a"] - ours["b"] == pytest.approx(ours["difference"])
    assert (compared["sbp"]["verdict"], compared["sbp"]["subjects_needed"]) == ("worse", None)


def test_a_tie_says_how_many_subjects_are_needed(work):
    needed = bpbench_json("compare", "late", "net", workspace=work)["sbp"]["subjects_needed"]
    text = " ".join(bpbench("compare", "late", "net", workspace=work).stdout.split())
    assert f"would need about {needed} test subjects" in text and "80% power" in text
    assert "The data is simulated" in text and "only to these trained models" in text


def test_a_row_with_no_rank_is_warned_of_and_its_name_is_drawn_as_text(work, tmp_path):
    done = bpbench("compare", "$a_$", "net", "--plot", tmp_path / "p.svg", workspace=work)
    assert "$a_$ has no rank. Its training stopped at 5 of 9 examples" in done.stdout
    assert "$a_$ has no rank" in (tmp_path / "p.svg").read_text(encoding="utf-8")


def test_too_few_subjects_give_no_interval(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(10, 4))
    store_runs(dataset, "mean", None)
    store_runs(dataset, "net", 1)
    compared = bpbench_json("compare", "net", "mean", workspace=tmp_path)
    assert (compared["sbp"]["ci"], compared["ranked"]) == ([None, None], False)
    assert "has 2 test subjects" in compared["caveats"][-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nett", "mean"], "Did you mean 'net'"),
        (["late", "twin"], "no leaderboard has 'late' and 'twin'"),
        (["curve", "mean"], "'curve (5 subjects)'"),
        (["net", "net"], "on 2 leaderboards"),
        (["net", "net", "--seed", 0], "both the row 'net'"),
        (["net", "mean", "--plot", "p.txt"], "cannot save a plot"),
    ],
)
def test_a_wrong_request_is_refused(work, arguments, message):
    assert message in bpbench("compare", *arguments, workspace=work, exit_code=2).stderr


def test_rows_of_two_results_files_are_compared_in_an_empty_workspace(curated, tmp_path):
    flags = []
    for lab, bias in (("ours", 2), ("theirs", 5)):
        dataset = open_dataset(Workspace(shutil.copytree(curated, tmp_path / lab)))
        store_runs(dataset, "net", 0, bias=bias)
        store_runs(dataset, f"only-{lab}", 0, bias=bias + 1)
        flags += ["--results", tmp_path / f"{lab}.zip"]
        bpbench("export", "--what", "results", "--output", flags[-1], workspace=tmp_path / lab)

    def difference(a, b, workspace=tmp_path / "empty", files=flags):
        return bpbench_json("compare", a, b, *files, workspace=workspace)["sbp"]["difference"]

    assert difference("net [ours]", "net [theirs]") == pytest.approx(-3, abs=0.01)
    assert difference("only-theirs", "net [ours]") == pytest.approx(4, abs=0.01)
    assert difference("net", "net [theirs]", tmp_path / "ours", flags[2:]) == pytest.approx(
        -3, 0.01
    )
    refused = bpbench("compare", "net", "only-ours", *flags, workspace=tmp_path / "e", exit_code=2)
    assert "'net [ours]'" in refused.stderr and "'net [theirs]'" in refused.stderr
