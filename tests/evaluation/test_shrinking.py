from dataclasses import replace

import numpy as np
import pytest

from bpbench.evaluation.shrinking import Sample, draw_sample, fit_shrinkage
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import CalibrationPlan, SplitSettings
from bpbench.splitting.splits import make_split
from bpbench.storage.windows import Windows
from tests.support.cli import bpbench_json
from tests.support.tables import cohort, write_table_dataset

MEAN = np.array([120, 70, 87], np.float32)
PLAN = CalibrationPlan(calibration_s=5)


@pytest.fixture(scope="module")
def sample():
    """Pressures whose correlation falls as exp(−t / 600 s), in 400 people."""
    people, count, kept = 400, 128, np.exp(-30 / 600)
    deviation = np.random.default_rng(0).normal(0, 10, (count, people))
    for step in range(1, count):
        deviation[step] = kept * deviation[step - 1] + np.sqrt(1 - kept**2) * deviation[step]
    person, step = np.divmod(np.arange(people * count), count)
    labels, unused = (MEAN + deviation.T.reshape(-1, 1)).astype("f4"), np.zeros(len(step))
    windows = Windows(step, labels, *[unused] * 4)
    return Sample(windows, person, 30.0 * step, np.where(step % 8, -1, step // 8))


def k_at(shrinkage, *since_s):
    nothing = np.zeros((len(since_s), 3))
    return shrinkage.calibrated(nothing, nothing + 1, np.array(since_s))[:, 0]


def test_k_follows_the_true_decay_and_allows_for_a_cuffs_error(sample):
    k = k_at(fit_shrinkage(sample, MEAN, PLAN), 30, 600, 3000)
    assert k == pytest.approx(np.exp(-np.array([30, 600, 3000]) / 600), abs=0.08)
    noisy = k_at(fit_shrinkage(sample, MEAN, replace(PLAN, cuff_error=10)), 30)
    assert noisy == pytest.approx(k[0] / 2, abs=0.02)


def test_a_lasting_bias_is_removed_whole_and_passing_noise_is_left_alone(sample):
    random, few = np.random.default_rng(1), (sample.person < 20)[:, None]
    bias, noise = random.normal(0, 9, 400)[sample.person], random.normal(0, 9, len(few))
    for error, expected in ((bias, 1), (noise, 0)):
        answers = np.where(few, sample.windows.labels + error[:, None], np.nan)
        k = k_at(fit_shrinkage(sample, MEAN, PLAN, answers), 300, 3000)
        assert k == pytest.approx([expected] * 2, abs=0.1)


def test_no_test_subject_is_in_the_sample(tmp_path):
    split = make_split(write_table_dataset(tmp_path, cohort()), SplitSettings("calibrated"))
    side = split.training(0)
    records = np.unique(draw_sample(side, split.settings.calibration).windows.key >> 32)
    assert records.tolist() == np.flatnonzero(side.record_parts != Part.TEST).tolist()


def test_a_constant_model_equals_hold_shrunk_and_each_method_has_its_own_board(work, tmp_path):
    (own := tmp_path / "own.yaml").write_text(
        "models: {constant: {builder: 'bpbench.models.baselines:Mean'}}"
    )
    flags = ("evaluate", "--protocol", "calibrated", "--registry", own, "--model", "constant")
    for method, twin in {"shrunk": "hold-shrunk", "offset": "hold"}.items():
        rows = bpbench_json(*flags, "--calibration", method, workspace=work)
        error = {row["model"]: row["sbp"]["mae"] for row in rows}
        assert error["constant"] == pytest.approx(error[twin], abs=1e-4)
        assert error["hold"] != error["hold-shrunk"]
    rows = [row for row in bpbench_json("leaderboard", workspace=work) if row["model"] == "pat"]
    assert [(r["board_calibration"], r["calibration"]) for r in rows] == [
        ("offset",) * 2,
        ("shrunk",) * 2,
    ]
