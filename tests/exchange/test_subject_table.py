import numpy as np
import pytest

from bpbench.exchange.export_files import as_rows
from bpbench.exchange.subject_table import subject_table
from bpbench.leaderboard.board import build_boards
from bpbench.splitting.protocols import SplitSettings
from bpbench.storage.runs import read_predictions
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset


@pytest.mark.parametrize("protocol", ["subject", "random"])
def test_the_mean_of_a_models_lines_is_its_subject_mae_on_the_board(tmp_path, protocol):
    dataset = write_table_dataset(tmp_path, cohort(12, 9) | {"s00/r0": ("s00", 90)}, per_shard=12)
    settings = SplitSettings(protocol, folds=3)
    runs = [r for n in range(2) for r in store_runs(dataset, "net", 4, settings, train_seed=n)]
    (board,) = build_boards(dataset.workspace, runs)
    (table,) = subject_table(dataset.workspace, board.rows)
    assert (table["windows"].tolist(), set(table["trainings"])) == ([90] + [9] * 11, {2})
    for target, stats in board.rows[0].scores.stats.items():
        assert table[f"{target}_mae"].mean() == pytest.approx(stats.subject_mae, abs=1e-9)


def test_each_line_holds_that_subjects_own_figures(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(10, 9), per_shard=10)
    runs = store_runs(dataset, "net", 4, bias=3)
    *_, line = as_rows(
        subject_table(dataset.workspace, build_boards(dataset.workspace, runs)[0].rows)
    )
    stored = read_predictions(dataset.workspace, runs[0].fingerprint)
    own = stored.take(stored.subject == stored.subjects.index(line["subject"]))
    error = own.predicted[:, 1] - own.reference[:, 1]
    expected = np.abs(error).mean(), error.mean(), error.std(ddof=1), own.reference[:, 1].mean()
    figures = [line[f"dbp_{name}"] for name in ("mae", "md", "sd", "reference")]
    assert figures == pytest.approx(expected, abs=1e-4)
    assert np.isnan(line["age_years"]) and line["sex"] == ""
