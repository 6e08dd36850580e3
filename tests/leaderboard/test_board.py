import math

import numpy as np
import pytest
from pytest import approx

from bpbench.errors import UsageError
from bpbench.evaluation.stage import run_baselines
from bpbench.leaderboard.board import build_boards
from bpbench.leaderboard.groups import read_groups
from bpbench.leaderboard.rows import board_rows
from bpbench.leaderboard.seeds import summarise_seeds
from bpbench.metrics.breakdown import CHANGES
from bpbench.models.registry import load_registry
from bpbench.reporting import notes
from bpbench.reporting.finding import finding
from bpbench.reporting.formats import render
from bpbench.splitting.protocols import SplitSettings, split_settings
from bpbench.splitting.splits import make_split
from bpbench.storage.runs import list_runs, read_predictions
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset


@pytest.fixture
def dataset(tmp_path):
    return write_table_dataset(tmp_path, cohort(40, 20), per_shard=40)


def labels(boards):
    return [[row.label for row in board.rows] for board in boards]


def test_rows_are_best_first_with_skill_against_the_best_naive(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(60, 20), per_shard=60)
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


def test_a_long_record_does_not_decide_the_order(tmp_path):
    records = cohort(20, 10) | {"s00/r0": ("s00", 5000)}
    dataset, settings = write_table_dataset(tmp_path, records), SplitSettings(folds=2)
    runs = store_runs(dataset, "steady", 0, settings, bias=5)
    runs += store_runs(dataset, "narrow", 0, settings, bias=20, knows="s00")
    steady, narrow = board_rows(build_boards(dataset.workspace, runs))
    assert (steady["model"], steady["rank"], narrow["rank"]) == ("steady", 1, 2)
    assert (narrow["sbp"]["mae"] < 1, narrow["sbp"]["subject_mae"]) == (True, approx(19, abs=1e-3))


@pytest.mark.parametrize("progress", ["", "28 of 50,000 examples"])
def test_a_run_that_was_cut_short_stands_below_with_no_rank_and_no_grade(dataset, progress):
    settings = SplitSettings(folds=2)
    runs = store_runs(dataset, "mean", None, settings) + store_runs(dataset, "net", 5, settings)
    runs += store_runs(
        dataset, "lucky", 0, settings, cut_short=True, examples=28, progress=progress
    )
    boards = build_boards(dataset.workspace, runs)
    net, mean, lucky = board_rows(boards)
    assert [row["rank"] for row in (net, mean, lucky)] == [1, 2, None]
    assert (lucky["examples"], net["sbp"]["vs_leader"]["model"]) == (28, "net")
    assert {lucky["sbp"][key] for key in ("bhs", "ieee", "aami", "vs_baseline", "vs_leader")} == {
        None
    }
    assert {found["outcome"] for found in lucky["standards"]} == {"does not qualify"}
    assert "net beats the best baseline, mean, by" in finding(boards[0])
    for name in ("table", "csv", "md", "latex"):
        assert "28 of 50,000 examples" in render(name, dataset.workspace, boards, (), ["lucky"])


def test_a_board_of_under_ten_subjects_says_that_it_cannot_rank(dataset):
    runs = store_runs(dataset, "mean", None) + store_runs(dataset, "net", 0)
    (board,) = build_boards(dataset.workspace, runs)
    found = {
        (r["rank"], r["ranked"], r["sbp"]["vs_baseline"]["verdict"]) for r in board_rows([board])
    }
    assert found == {(1, False, "tied")}
    assert "cannot rank: it has 8 test subjects" in " ".join(notes.warnings(board))
    assert finding(board).endswith("no model can be said to beat another.")


def test_replicates_share_a_row_and_their_spread_enters_its_verdict(dataset):
    settings = SplitSettings(folds=2)
    runs = store_runs(dataset, "hold", 0, settings, bias=7, kind="naive", budget=None)
    runs += store_runs(dataset, "erratic", 0, settings, bias=99, train_seed=9, setup="earlier")
    for seed, bias in enumerate((1, -4, 10)):
        runs += store_runs(dataset, "erratic", 0, settings, bias=bias, train_seed=seed)
        runs += store_runs(dataset, "steady", 0, settings, bias=5.5 + bias / 99, train_seed=seed)
    runs += store_runs(dataset, "steady", 0, settings, train_seed=3, cut_short=True)
    erratic, steady, _ = board_rows(build_boards(dataset.workspace, runs))
    assert erratic["train_seeds"] == steady["train_seeds"] == [0, 1, 2]
    assert (erratic["sbp"]["mae"], erratic["windows"]) == (approx(5, abs=1e-3), 800)
    assert (erratic["sbp"]["ieee"], erratic["sbp"]["subject_mae_ci"][1] > 10) == ("D", True)
    assert [row["sbp"]["vs_baseline"]["verdict"] for row in (erratic, steady)] == ["tied", "better"]


def test_rows_that_are_not_shown_still_count_towards_ranks_and_corrections(dataset):
    settings = SplitSettings(folds=2)
    shown = store_runs(dataset, "mean", None, settings)
    shown += store_runs(dataset, "poor", 0, settings, bias=9)
    store_runs(dataset, "good", 0, settings, bias=1)
    store_runs(dataset, "elsewhere", 0, settings, budget="paper")
    store_runs(dataset, "unfinished", 0, settings, only_folds=[0])
    stored = list_runs(dataset.workspace)
    (board,) = build_boards(dataset.workspace, shown, among=stored)
    whole = [b for b in build_boards(dataset.workspace, stored) if b.budget == "quick"]
    keys = ("model", "rank", "position", "sbp")
    parts = [repr([[row[k] for k in keys] for row in board_rows(b)[-2:]]) for b in ([board], whole)]
    assert parts[0] == parts[1]
    assert [(row.label, row.rank, row.position) for row in board.rows] == [
        ("poor", 2, 2),
        ("mean", 3, 3),
    ]
    assert "Not shown: 1 other row of this leaderboard (good)." in notes.row_notes(board)


def test_a_damaged_row_that_is_not_shown_is_named_and_left_out(dataset, capsys):
    shown, (other,) = store_runs(dataset, "mean", None), store_runs(dataset, "good", 0)
    (dataset.workspace.runs / other.fingerprint / "predictions.h5").write_bytes(b"broken")
    shown += store_runs(dataset, "net", 1)
    (board,) = build_boards(dataset.workspace, shown, among=[other])
    assert not board.hidden and "the ranks leave out good" in capsys.readouterr().err


def test_brief_scores_give_the_same_tables(dataset):
    settings = split_settings(protocol="calibrated", folds=2, calibration_s=10)
    runs = store_runs(dataset, "mean", None, settings) + store_runs(dataset, "net", 3, settings)
    boards = [build_boards(dataset.workspace, runs, brief=brief) for brief in (False, True)]
    for name in ("table", "md", "latex"):
        whole, brief = (render(name, None, each, (), ()) for each in boards)
        assert whole == brief and "time since calibration" in brief


def test_perfect_sbp_and_dbp_are_a_perfect_map(dataset):
    runs = store_runs(dataset, "net", 0, bias=(0, 0, 9))
    assert board_rows(build_boards(dataset.workspace, runs))[0]["map"]["mae"] == 0


def test_a_calibrated_board_shows_how_much_of_each_change_is_followed(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(20, 200), per_shard=20)
    settings = split_settings(protocol="calibrated", cuff_error=3)
    run_baselines(make_split(dataset, settings))
    runs = list_runs(dataset.workspace)
    runs += store_runs(dataset, "net", 0, settings, calibration="finetune")
    rows = {row["model"]: row for row in board_rows(build_boards(dataset.workspace, runs))}
    slopes = [rows[name]["sbp"]["change_slope"] for name in ("hold", "mean", "net")]
    assert slopes == approx([0, 0, 1], abs=1e-4)
    assert [rows[name]["calibration"] for name in ("hold", "pat")] == [None, "offset"]
    held = {g["name"]: g["sbp"]["md"] for g in rows["hold"]["breakdowns"] if g["by"] == CHANGES[0]}
    assert held["-15 to -5"] > 4 and held["5 to 15"] < -4


def test_a_shuffled_board_names_the_inputs_that_hold_test_windows(dataset):
    runs = []
    for name in ("baker2021", "wang2023"):
        entry = load_registry().get(name).model_dump(mode="json")
        runs += store_runs(dataset, name, 1, SplitSettings("random"), entry=entry)
    (board,) = build_boards(dataset.workspace, runs)
    assert "The training segments of wang2023 reach past" in " ".join(notes.warnings(board))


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
        (summary.seeds, {m.label: round(m.figures["sbp"]["mae_mean"], 3) for m in summary.models})
        for summary in summarise_seeds(boards)
    ]
    assert found == [([0, 1, 2], {"all": 6}), ([1, 2], {"some": 1, "all": 7})]
    spread = board_rows(boards)[0]["across_seeds"]
    assert spread["sbp"] == approx(
        {"mae_mean": 6, "mae_sd": 2, "subject_mae_mean": 6, "subject_mae_sd": 2}, abs=1e-4
    )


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


def test_a_model_that_takes_the_calibration_stands_on_the_board_of_either_kind(dataset):
    settings = SplitSettings("calibrated")
    runs = store_runs(dataset, "own", 1, settings, calibration="input")
    assert [board.calibration for board in build_boards(dataset.workspace, runs)] == ["offset"]
    for kind in ("offset", "finetune"):
        runs += store_runs(dataset, "other", 5, settings, calibration=kind)
    assert labels(build_boards(dataset.workspace, runs)) == [["own (input)", "other"]] * 2
