import numpy as np
import pytest
from pytest import approx

from bpbench.metrics.intervals import interval, resampled_means
from bpbench.metrics.ranking import compare, shared_ranks
from tests.support.scoring import score_errors


def test_more_windows_of_the_same_subjects_narrow_no_interval():
    offsets = np.random.default_rng(0).normal(0, 10, 20)
    few, many = (
        score_errors(np.repeat(offsets, each), np.repeat(np.arange(20), each)).stats["sbp"]
        for each in (1, 200)
    )
    assert many.mae_ci == approx(few.mae_ci)
    assert many.mae_ci[0] < many.mae - 1 < many.mae + 1 < many.mae_ci[1]


@pytest.mark.parametrize("subjects", [3, 8, 40])
def test_about_95_in_100_intervals_hold_the_truth(subjects):
    means = np.random.default_rng(subjects).normal(0, 1, (subjects, 1000))
    draws = resampled_means(means, np.ones(means.shape, int))
    ends = np.array(
        [interval(m.mean(), d, subjects) for m, d in zip(means.T, draws.T, strict=True)]
    )
    assert 0.92 < np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)) < 0.975


def test_bundling_very_many_subjects_keeps_the_standard_error():
    values = np.sort(np.random.default_rng(0).normal(0, 1, 30_000))
    assert resampled_means(values, np.ones(30_000, int)).std() == approx(30_000**-0.5, rel=0.08)


def test_pairing_finds_a_steady_gap_that_the_intervals_hide():
    errors = np.random.default_rng(0).uniform(2, 30, 20)
    good, poor = score_errors(errors), score_errors(errors + 0.5)
    assert poor.stats["sbp"].mae_ci[0] < good.stats["sbp"].mae
    assert compare(poor, good, "sbp").ci == approx((0.5, 0.5))
    assert [
        compare(*pair, "sbp").verdict for pair in ((good, poor), (poor, good), (good, good))
    ] == [
        "better",
        "worse",
        "tied",
    ]


def test_rows_that_cannot_be_told_apart_share_a_rank():
    errors = np.random.default_rng(0).uniform(2, 9, 20)
    rows = [errors, errors[::-1] + 0.01, errors + 10, errors + 10]
    assert shared_ranks([score_errors(each) for each in rows]) == [1, 1, 3, 3]


def test_no_row_outranks_a_baseline_that_its_rank_has_not_beaten():
    steady = np.full(8, 10.0)
    rows = [score_errors(each) for each in (steady, steady + 1, np.resize([2, 22], 8), steady + 9)]
    assert shared_ranks(rows, baseline=2) == [1, 1, 1, 4]


def test_a_row_tied_with_the_leader_shares_its_rank_past_one_that_is_worse():
    errors = np.random.default_rng(0).uniform(5, 30, 20)
    rows = [errors, errors + 0.1, errors[::-1] + 0.5, errors + 20]
    assert shared_ranks([score_errors(each) for each in rows]) == [1, 1, 1, 4]


def test_one_wild_row_does_not_tie_the_board():
    steady = np.full(8, 10.0)
    rows = [score_errors(each) for each in (steady, steady + 5, [9] * 7 + [900])]
    assert shared_ranks(rows, baseline=1)[:2] == [1, 2]
