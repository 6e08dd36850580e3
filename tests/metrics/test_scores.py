import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from bpbench.errors import UsageError
from bpbench.metrics.breakdown import by_rhythm, by_time_since_calibration
from bpbench.metrics.scores import score_arrays
from tests.support.scoring import score_errors


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    subject = rng.integers(12, size=600)
    reference = rng.normal([125, 70, 88], 12, (600, 3))
    return reference, reference + rng.normal(1, 7, (600, 3)) + subject[:, None] / 3, subject


@pytest.mark.late
def test_figures_agree_with_scikit_learn_and_scipy(sample):
    from sklearn import metrics

    reference, predicted, subject = sample
    for column, found in enumerate(score_arrays(*sample).stats.values()):
        truth, answer = reference[:, column], predicted[:, column]
        error, r2 = answer - truth, metrics.r2_score(truth, answer)
        assert found.mae == approx(metrics.mean_absolute_error(truth, answer))
        assert found.rmse == approx(metrics.root_mean_squared_error(truth, answer))
        assert found.mape == approx(100 * metrics.mean_absolute_percentage_error(truth, answer))
        assert (found.r2, found.r2_adjusted) == approx((r2, 1 - (1 - r2) * 599 / 598))
        assert found.r == approx(stats.pearsonr(truth, answer).statistic)
        assert (found.md, found.sd) == approx((error.mean(), stats.tstd(error)))
        assert found.label_sd == approx(stats.tstd(truth))
        assert found.cp10 == approx(stats.percentileofscore(abs(error), 10, "weak"))
        each = [abs(error[subject == one]).mean() for one in range(12)]
        assert found.subject_mae == approx(np.mean(each))


def test_the_order_of_timed_rows_changes_nothing(sample):
    time_s, order = np.arange(600) * 5.0, np.random.default_rng(1).permutation(600)
    irregular = np.arange(600) % 3 == 0
    first = score_arrays(*sample, time_s=time_s, groupings=[by_rhythm(irregular)])
    second = score_arrays(
        *(each[order] for each in sample),
        time_s=time_s[order],
        groupings=[by_rhythm(irregular[order])],
    )
    assert repr(first.content()) == repr(second.content())


def test_limits_of_agreement_allow_for_repeated_measures():
    found = score_errors([1, 3, 5, 7, 9], list("AABBB")).stats["sbp"]
    assert (found.repeated_sd, found.icc) == approx((3.801, 0.769), abs=1e-3)
    assert found.limits_of_agreement == approx((-2.45, 12.45), abs=0.005)


def test_with_one_reading_each_the_limits_are_the_ordinary_ones():
    found = score_errors([1, 3, 5, 7, 9]).stats["sbp"]
    assert found.repeated_sd == approx(found.sd)


def test_durbin_watson_is_the_textbook_one_for_one_subject():
    assert score_errors([1, -1, 2, 0], [0] * 4).stats["sbp"].durbin_watson == approx(17 / 6)


def test_durbin_watson_takes_no_step_between_subjects():
    assert score_errors([9, 9, -9, -9], list("AABB")).stats["sbp"].durbin_watson == 0


def test_a_constant_has_no_correlation(sample):
    reference, _, subject = sample
    assert math.isnan(score_arrays(reference, np.full((600, 3), 101.3), subject).stats["sbp"].r)


def test_one_window_is_scored_with_nothing_made_up():
    found = score_errors([4]).stats["sbp"]
    assert found.mae == 4
    assert np.isnan([found.sd, found.r, found.r2, *found.mae_ci]).all()


def test_a_reference_of_zero_spoils_only_the_mape():
    found = score_arrays([[120, 0]], [[120, 4]], ["a"]).stats["dbp"]
    assert (found.mae, math.isnan(found.mape)) == (4, True)


def test_a_missing_map_is_derived():
    assert score_arrays([[120, 60]], [[129, 63]], ["a"]).stats["map"].md == approx(5)


def test_a_pressure_on_an_edge_is_in_the_band_above():
    scores = score_errors([1, 2, -4, 8], sbp=np.array([119.99, 120, 139.99, 160]))
    bands = {g.name: g for g in scores.groups if g.by == "reference SBP"}
    assert {name: g.windows for name, g in bands.items()} == {"90–120": 1, "120–140": 2, "160+": 1}
    found = bands["120–140"].errors["sbp"]
    assert (found.mae, found.md, found.sd) == approx((3, -1, 18**0.5))


def test_errors_are_shown_against_time_since_calibration():
    since = by_time_since_calibration(np.array([0, 55, 60, 4000.0]))
    groups = score_errors([1, 3, 5, 9], [0] * 4, groupings=[since]).groups
    found = {g.name: g.errors["dbp"].mae for g in groups if g.by == since.by}
    assert found == approx({"<1 min": 2, "1–2 min": 5, "60–240 min": 9})


@pytest.mark.parametrize(
    ("reference", "predicted", "subject", "cause"),
    [
        ([], [], [], "no predictions"),
        ([[120, 80]], [[120, 80]], ["a", "b"], "for 2 subject ids"),
        ([[120, 80]], [[np.nan, 80]], ["a"], "row 0"),
        ([["120", "80"]], [[120, 80]], ["a"], "the type"),
    ],
)
def test_unusable_arrays_are_refused(reference, predicted, subject, cause):
    with pytest.raises(UsageError, match=cause):
        score_arrays(reference, predicted, subject)
