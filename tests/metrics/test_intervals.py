import numpy as np
import pytest
from pytest import approx

from bpbench.metrics.intervals import interval, mean_interval, resampled_means
from bpbench.metrics.ranking import Contender, compare, corrected_verdicts, rank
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
    draws = resampled_means([means], np.ones(means.shape, int))[0]
    ends = np.array(
        [interval(m.mean(), d, subjects) for m, d in zip(means.T, draws.T, strict=True)]
    )
    assert 0.92 < np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)) < 0.975


def test_bundling_very_many_subjects_keeps_the_standard_error():
    values = np.sort(np.random.default_rng(0).normal(0, 1, 30_000))
    assert resampled_means([values], np.ones(30_000, int)).std() == approx(30_000**-0.5, rel=0.08)


SUBJECT_ERRORS = {
    "an offset each": lambda rng, size: np.abs(rng.normal(0, 15, size)),
    "a long tail": lambda rng, size: rng.lognormal(2, 0.8, size),
    "a few far out": lambda rng, size: np.abs(8 * rng.standard_t(4, size)),
    "bell-shaped": lambda rng, size: rng.normal(12, 3, size),
}


@pytest.mark.parametrize("subjects", [20, 50, 200])
@pytest.mark.parametrize("kind", SUBJECT_ERRORS)
def test_93_to_97_in_100_of_the_intervals_that_rank_hold_the_truth(kind, subjects):
    rng = np.random.default_rng(subjects)
    errors = SUBJECT_ERRORS[kind](rng, (4000, subjects))
    for values in (errors, errors - rng.normal(10, 4, errors.shape)):
        low, high = np.array([mean_interval(each) for each in values]).T
        assert 0.93 <= np.mean((low < values.mean()) & (values.mean() < high)) <= 0.97


def test_the_length_of_a_subjects_records_has_no_say_in_the_error_that_ranks():
    rng = np.random.default_rng(0)
    offsets, lengths = rng.normal(0, 10, 20), rng.lognormal(3, 2, 20).astype(int) + 1
    even, uneven = (
        score_errors(offsets.repeat(each), np.arange(20).repeat(each)).stats["sbp"]
        for each in (1, lengths)
    )
    assert (uneven.subject_mae, *uneven.subject_mae_ci) == approx((even.mae, *even.subject_mae_ci))
    assert uneven.mae != approx(even.mae)


def row(errors, is_stochastic=False):
    return Contender(np.atleast_2d(np.asarray(errors, float)), is_stochastic)


ERRORS = np.random.default_rng(0).uniform(2, 30, 20)


def test_pairing_finds_a_steady_gap_that_the_intervals_hide():
    good, poor = row(ERRORS), row(ERRORS + 0.5)
    assert mean_interval(ERRORS + 0.5)[0] < ERRORS.mean()
    assert compare(poor, good).ci == approx((0.5, 0.5))
    verdicts = [compare(*pair).verdict for pair in ((good, poor), (poor, good), (good, good))]
    assert verdicts == ["better", "worse", "tied"]


def test_under_ten_subjects_nothing_is_better():
    verdicts = [compare(row(ERRORS[:n]), row(ERRORS[:n] + 20)).verdict for n in (9, 10)]
    assert verdicts == ["tied", "better"]


def test_a_rank_is_one_more_than_the_rows_that_are_better():
    rows = [row(each) for each in (ERRORS, ERRORS[::-1] + 0.01, ERRORS + 0.1, ERRORS + 20)]
    assert [rank(each, rows) for each in rows] == [1, 1, 2, 4]
    wild = row([1] * 19 + [900])
    assert all(rank(each, [*rows, wild]) >= rank(each, rows) for each in rows)


def test_of_forty_models_as_good_as_the_baseline_none_is_better_once_corrected():
    rng, alone, corrected = np.random.default_rng(0), [], []
    for _ in range(100):
        rows = [row(ERRORS + rng.normal(0, 2, 20)) for _ in range(40)]
        alone.append(any(compare(each, row(ERRORS)).verdict == "better" for each in rows))
        corrected.append("better" in corrected_verdicts(rows, row(ERRORS)))
    assert np.mean(alone) > 0.4 and np.mean(corrected) <= 0.05
    assert corrected_verdicts([*rows, row(ERRORS - 1)], row(ERRORS))[-1] == "better"


@pytest.mark.parametrize(("seeds", "rivals"), [(2, 2), (3, 3), (1, 3), (5, 1)])
def test_the_luck_of_training_is_seldom_called_better(seeds, rivals):
    rng = np.random.default_rng(0)

    def trained(count, gain=0):
        luck = rng.normal(0, 1, (count, 1)) + rng.normal(0, 0.3, (count, 20))
        return row(ERRORS + luck - gain, is_stochastic=True)

    verdicts = [compare(trained(seeds), trained(rivals)).verdict for _ in range(1000)]
    assert verdicts.count("better") <= 35
    assert compare(trained(seeds, gain=40), trained(rivals)).verdict == "better"
