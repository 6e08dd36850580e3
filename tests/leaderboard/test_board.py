import math

import numpy as np
import pytest
from pytest import approx

from bpbench.errors import UsageError
from bpbench.leaderboard.board import build_boards
from bpbench.leaderboard.groups import read_groups
from bpbench.leaderboard.rows import board_rows
from bpbench.leaderboard.seeds import summarise_seeds
from bpbench.reporting import notes
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.runs import read_predictions
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset


@pytest.fixture
def dataset(tmp_path):
    return write_table_dataset(tmp_path, cohort(40, 20), per_shard=40)


def labels(boards):
    return [[row.label for row in board.rows] for board in boards]


def test_rows_are_best_first_with_skill_against_the_best_naive(dataset):
    runs = store_runs(dataset, "mean", None) + store_runs(dataset, "net", 2)
    runs += store_runs(dataset, "hold", 6, kind="naive", budget=None)
    runs += store_runs(dataset, "pat", 4, kind="baseline", budget=None)
    net, pat, hold, mean = board_rows(build_boards(dataset.workspace, runs))
    assert [row["model"] for row in (net, pat, hold, mean)] == ["net", "pat", "hold", "mean"]
    assert (net["rank"], pat["rank"]) == (1, 2)
    assert net["sbp"]["skill"] == approx(1 - net["sbp"]["mae"] / hold["sbp"]["mae"])
    assert (hold["sbp"]["skill"], mean["sbp"]["skill"] < 0) == (0, True)
    against = net["sbp"]["vs_baseline"]
    assert (against["model"], against["verdict"]) == ("pat", "better")
    assert against["mae"] == approx(net["sbp"]["mae"] - pat["sbp"]["mae"])
    assert (hold["dbp"]["vs_leader"]["model"], hold["dbp"]["vs_leader"]["verdict"]) == (
        "net",
        "worse",
    )


def test_different_data_splits_and_budgets_are_never_ranked_together(dataset):
    other = write_table_dataset(dataset.workspace.root, cohort(12, 20), name="z", seed=1)
    runs = store_runs(dataset, "shuffled", 1, SplitSettings("random"))
    runs += store_runs(other, "elsewhere", 1) + store_runs(dataset, "mean", None)
    runs += store_runs(dataset, "quick", 1) + store_runs(dataset, "long", 1, budget="paper")
    runs += store_runs(dataset, "reseeded", 1, SplitSettings(seed=1))
    boards = build_boards(dataset.workspace, runs)
    expected = [["long", "mean"], ["quick", "mean"], ["reseeded"], ["shuffled"], ["elsewhere"]]
    assert labels(boards) == expected
    assert [board.leaks for board in boards] == [False, False, False, True, False]


def test_each_calibration_has_a_board_with_the_baselines(dataset):
    settings = SplitSettings("calibrated")
    runs = store_runs(
        dataset, "pat", 9, settings, kind="baseline", budget=None, calibration="offset"
    )
    for method in ("offset", "finetune"):
        runs += store_runs(dataset, "net", 1, settings, calibration=method)
    boards = build_boards(dataset.workspace, runs)
    assert labels(boards) == [["net", "pat (offset)"], ["net", "pat"]]
    assert "time since calibration" in {group.by for group in boards[0].rows[0].scores.groups}


def test_the_later_run_of_a_model_is_shown(dataset):
    runs = store_runs(dataset, "net", 0, bias=1) + store_runs(dataset, "net", 0, bias=3)
    (row,) = build_boards(dataset.workspace, runs[::-1])[0].rows
    assert row.scores.stats["sbp"].md == approx(3)


@pytest.mark.parametrize("protocol", ["subject", "random"])
def test_folds_are_pooled_and_each_subject_counts_once(dataset, protocol):
    runs = store_runs(dataset, "mean", None, SplitSettings(protocol, folds=3), train_s=6.0)
    (row,) = board_rows(build_boards(dataset.workspace, runs))
    folds = [read_predictions(dataset.workspace, run.fingerprint) for run in runs]
    errors = np.concatenate([fold.predicted - fold.reference for fold in folds])
    assert (row["subjects"], row["windows"], row["train_s"], len(row["runs"])) == (40, 800, 6, 3)
    assert row["sbp"]["mae"] == approx(np.abs(errors[:, 0]).mean(), rel=1e-5)


def test_a_model_that_lacks_a_fold_is_named_and_not_scored(dataset):
    settings = SplitSettings(folds=3)
    runs = store_runs(dataset, "mean", None, settings)
    runs += store_runs(dataset, "net", 1, settings, only_folds=[0, 2])
    (board,) = build_boards(dataset.workspace, runs)
    assert labels([board]) == [["mean"]]
    assert any("net is left out: it has 2 of 3 folds" in text for text in notes.warnings(board))


def test_without_a_naive_baseline_there_is_no_skill(dataset):
    (board,) = build_boards(dataset.workspace, store_runs(dataset, "net", 1))
    assert math.isnan(board.rows[0].skill["sbp"])
    assert any("no naive baseline" in text for text in notes.warnings(board))


def test_models_are_averaged_only_over_the_same_seeds(dataset):
    runs = []
    for seed in range(3):
        runs += store_runs(dataset, "all", 0, SplitSettings(seed=seed), bias=4 + 2 * seed)
        if seed:
            runs += store_runs(dataset, "some", 0, SplitSettings(seed=seed), bias=1)
    boards = build_boards(dataset.workspace, runs)
    found = [
        (summary.seeds, {model.label: round(model.mae_mean["sbp"], 3) for model in summary.models})
        for summary in summarise_seeds(boards)
    ]
    assert found == [([0, 1, 2], {"all": 6}), ([1, 2], {"some": 1, "all": 7})]
    spread = board_rows(boards)[0]["across_seeds"]
    assert spread["sbp"] == approx({"mae_mean": 6, "mae_sd": 2}, abs=1e-4)


def test_groups_are_cut_from_numbers_and_words(dataset, tmp_path):
    lines = [f"s{i:02};{20 + i if i else '>89'};{'mMF'[i % 3]};{i % 2}" for i in range(36)]
    path = tmp_path / "groups.csv"
    path.write_text("\n".join(["Patient ID;Age;Sex;Rhythm", *lines, "s36;NA;;1"]), "utf-16")
    runs = store_runs(dataset, "net", 1, SplitSettings(folds=3))
    (row,) = build_boards(dataset.workspace, runs, read_groups(path))[0].rows

    def sizes(by):
        return {group.name: group.subjects for group in row.scores.groups if group.by == by}

    assert sizes("age") == {"<30": 9, "30–39": 9, "39–48": 9, "48+": 9, "not given": 4}
    assert sizes("sex") == {"F": 12, "m": 24, "not given": 4}
    assert sizes("your rhythm") == {"0": 18, "1": 19, "not given": 3}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("subject,sex\na,F\na,M\n", "lines 2 and 3"),
        ("subject\na\n", "no column of groups"),
        ("subject,sex\nnobody,F\n", "none of the test subjects"),
    ],
)
def test_unusable_groups_are_refused(tmp_path, text, cause):
    (tmp_path / "groups.csv").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_groups(tmp_path / "groups.csv").check_covers({"a"})
