import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

from bpbench.metrics import tracking
from bpbench.metrics.error_stats import error_stats, weigh
from bpbench.metrics.grades import (
    aami_grade,
    bhs_grade,
    ieee_2025_grade,
    ieee_grade,
    subject_sd_limit,
)
from bpbench.metrics.readings import Readings
from bpbench.metrics.scores import score_arrays
from tests.support.scoring import score_errors, with_moments

# MD, MAE, SD, the three percentages, and the grades for BHS, AAMI and IEEE.
PUBLISHED = [
    # Kamanditya 2024, Tables 2 and 3. The paper passes the first, whose SD is over AAMI's 8.
    (0.774, 6.061, 8.076, 53.143, 81.489, 92.924, "B fail C"),
    (0.074, 5.962, 7.998, 53.936, 82.218, 93.304, "B pass B"),
    (-0.503, 5.306, 7.248, 59.823, 85.919, 94.925, "B pass B"),
    (0.031, 5.317, 7.263, 59.634, 86.001, 94.970, "B pass B"),
    (-0.132, 3.812, 5.397, 74.117, 93.649, 98.073, "A pass A"),
    (0.049, 3.767, 5.335, 74.942, 93.778, 98.128, "A pass A"),
    (-0.186, 3.328, 4.809, 79.632, 95.213, 98.576, "A pass A"),
    (-0.162, 3.296, 4.764, 80.041, 95.418, 98.613, "A pass A"),
    # Jeong 2021, Table 1.
    (-0.02, 1.2, 1.6, 99.4, 99.9, 100.0, "A pass A"),
    (0.2, 1.0, 1.3, 99.6, 100.0, 100.0, "A pass A"),
    (0.5, 3.5, 4.5, 76.6, 96.9, 99.4, "A pass A"),
]


def verdict(scores, words):
    return next(found for found in scores.standards if words in found.standard)


@pytest.mark.parametrize(("md", "mae", "sd", "cp5", "cp10", "cp15", "grades"), PUBLISHED)
def test_the_core_papers_grades_are_reproduced(md, mae, sd, cp5, cp10, cp15, grades):
    assert f"{bhs_grade(cp5, cp10, cp15)} {aami_grade(md, sd, 85)} {ieee_grade(mae)}" == grades


def test_baker_2021_keeps_its_grades_but_not_its_limit_for_c():
    for shares in ((67.66, 89.82, 96.82), (82.79, 96.12, 99.09), (84.21, 97.38, 99.58)):
        assert bhs_grade(*shares) == "A"
    assert bhs_grade(40, 65, 80) == "D"


@pytest.mark.parametrize(
    ("shares", "grade", "lower"),
    [((60, 85, 95), "A", "B"), ((50, 75, 90), "B", "C"), ((40, 65, 85), "C", "D")],
)
def test_bhs_needs_all_three_shares_exactly(shares, grade, lower):
    def graded(within):
        errors = np.repeat([5, -10, 15, 15.01], np.diff([0, *within, 100]))
        return score_errors(errors, sbp=120.3).stats["sbp"].bhs

    assert graded(shares) == grade
    assert [graded(np.subtract(shares, one)) for one in np.eye(3, dtype=int)] == [lower] * 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_error_of_exactly_five_is_within_five_at_any_pressure(dtype):
    reference = np.repeat(np.arange(4000, 30_000)[:, None] / 100, 2, axis=1)
    for error, within in ((5, 100), (5.001, 0)):
        pressures = reference.astype(dtype), (reference + error).astype(dtype)
        assert score_arrays(*pressures, np.zeros(len(reference))).stats["sbp"].cp5 == within


@pytest.mark.parametrize(
    ("mae", "grade"), [(5, "A"), (5.001, "B"), (6, "B"), (6.001, "C"), (7, "C"), (7.001, "D")]
)
def test_ieee_edges_go_to_the_better_grade(mae, grade):
    assert score_errors([mae, -mae], sbp=120.3).stats["sbp"].ieee == grade


def test_ieee_2025_also_limits_the_mean_error():
    assert [ieee_2025_grade(5.5, md) for md in (5, -5.01)] == ["B", "D"]


@pytest.mark.parametrize(
    ("md", "sd", "subjects", "grade"),
    [
        (5, 8, 85, "pass"),
        (-5, 8, 85, "pass"),
        (5, 8, 84, "insufficient"),
        (-5.001, 1, 85, "fail"),
        (0, 8.001, 85, "fail"),
        (0, 8.001, 10, "fail"),
    ],
)
def test_aami_criterion_1_at_its_edges(md, sd, subjects, grade):
    assert score_errors(with_moments(md, sd, subjects)).stats["sbp"].aami == grade


def test_criterion_2_s_table_keeps_85_in_100_errors_within_10():
    for mean in np.arange(51) / 10:

        def spare(sd, mean=mean):
            return stats.norm.cdf(10, mean, sd) - stats.norm.cdf(-10, mean, sd) - 0.85

        assert subject_sd_limit(mean) == approx(optimize.brentq(spare, 1, 10), abs=0.025)
    assert [subject_sd_limit(md) for md in (-4.2, 4.249, 4.25, 5.01)] == [5.49, 5.49, 5.41, None]


def study(errors, subjects=100, swing=0.0, **options):
    """A test set that is large and wide enough for every standard."""
    each = 100 if swing else 20
    level = np.linspace(0, 1, subjects).repeat(each)[:, None]
    reference = [70, 35, 47] + level * [130, 90, 103] + np.resize([swing, -swing], level.shape)
    predicted = reference + np.resize(errors, level.shape)
    time_s = np.resize(np.arange(each) * 5.0, len(level))
    subject = np.arange(subjects).repeat(each)
    return score_arrays(reference, predicted, subject, time_s=time_s, **options)


def test_small_errors_in_a_full_study_meet_every_standard_whose_demands_are_all_checked():
    standards = study([1, -1], 200, swing=10).standards
    unmet = [found for found in standards if found.outcome != "met"]
    assert [found.standard[-4:] for found in unmet] == ["on 2", "2019", "2025"]
    assert all(f.outcome == "does not qualify" and "not checked" in f.why for f in unmet)


def test_a_constant_on_ninety_subjects_of_narrow_range_meets_nothing():
    sbp = np.random.default_rng(0).normal(120, 3, 90 * 120)
    scores = score_errors(120 - sbp, np.arange(90).repeat(120), sbp, time_s=np.arange(len(sbp)) * 5)
    assert scores.stats["sbp"].ieee == "A"
    assert "met" not in {found.outcome for found in scores.standards}


def test_one_long_good_record_does_not_hide_84_poor_ones():
    lengths = [3] * 84 + [17_280]
    errors = np.append(np.resize([25, -25], 84), 0).repeat(lengths)
    sbp = np.resize(np.linspace(70, 200, 499), len(errors))
    scores = score_errors(errors, np.arange(85).repeat(lengths), sbp)
    found = scores.stats["sbp"]
    assert (found.mae < 1, found.bhs, found.ieee, found.aami) == (True, "D", "D", "fail")
    assert [each.outcome for each in scores.standards[:6]] == ["not met"] * 6


def test_one_long_record_does_not_supply_the_range_of_pressures():
    sbp = np.append(np.full(89 * 20, 120.0), np.linspace(70, 200, 17_280))
    scores = score_errors(0 * sbp, np.arange(90).repeat([20] * 89 + [17_280]), sbp)
    assert all("narrow" in verdict(scores, words).why for words in ("criterion 1", "accuracy"))


def test_criterion_1_asks_for_the_arterial_routes_range():
    sbp = np.resize(np.repeat([95, 120, 150, 170], [7, 68, 18, 7]), 300)
    assert (
        "SBP >= 160 in 7% where 10%" in verdict(score_errors(0 * sbp, sbp=sbp), "criterion 1").why
    )


@pytest.mark.parametrize(
    ("blips", "outcome"), [(1, "does not qualify"), (49, "does not qualify"), (50, "met")]
)
def test_a_stray_reading_is_one_change_however_many_neighbours_it_has(blips, outcome):
    sbp = np.full((30, 300), 120.0)
    sbp[:, 3 : 6 * blips : 6] += 30
    subject, time_s = np.indices(sbp.shape).reshape(2, -1)
    scores = score_errors(np.zeros(sbp.size), subject, sbp.ravel(), time_s=time_s * 5)
    assert verdict(scores, "tracking").outcome == outcome


def test_with_equal_records_the_weighted_figures_are_the_plain_ones():
    rng = np.random.default_rng(0)
    errors = rng.normal(2, 4, 12).repeat(7) + rng.normal(0, 5, 84)
    readings = Readings(np.full(84, 120.0), errors, np.arange(12) * 7)
    weighed = vars(weigh(readings))
    plain = error_stats(readings, weigh(readings))
    assert weighed.pop("within") == approx((plain.cp5, plain.cp10, plain.cp15))
    assert weighed == approx({name: getattr(plain, name) for name in weighed})


def test_large_errors_meet_none():
    errors = np.random.default_rng(0).normal(9, 25, 2000)
    assert {found.outcome for found in study(errors, swing=10).standards} == {"not met"}


def test_a_leak_qualifies_for_none():
    for found in study([1, -1], swing=10, unfit=["the protocol leaks"]).standards:
        assert (found.outcome, found.why[:18]) == ("does not qualify", "The protocol leaks")


def test_too_few_subjects_are_counted():
    found = verdict(study([1, -1], subjects=84), "criterion 1")
    assert (found.outcome, "84 of 85" in found.why) == ("does not qualify", True)
    assert verdict(study([1, -1], subjects=30), "accuracy").outcome == "met"
    assert "29 of 30" in verdict(study([1, -1], subjects=29), "accuracy").why


def test_one_pressure_for_everybody_is_too_narrow():
    scores = score_errors(with_moments(0, 1, 300))
    for words in ("BHS", "criterion 1", "criterion 2", "accuracy"):
        assert "narrow a range" in verdict(scores, words).why


@pytest.mark.parametrize(("sd", "outcome"), [(5.49, "does not qualify"), (5.491, "not met")])
def test_criterion_2_judges_the_subjects_mean_errors(sd, outcome):
    scores = study(with_moments(4.2, sd, 100).repeat(20))
    assert verdict(scores, "criterion 1").outcome == "met"
    assert verdict(scores, "criterion 2").outcome == outcome
    assert f"errors {sd} (limit 5.49)" in verdict(scores, "criterion 2").why


@pytest.mark.parametrize(
    ("md", "sd", "outcome"), [(6, 10, "met"), (6.001, 1, "not met"), (0, 10.001, "not met")]
)
def test_continuous_accuracy_at_its_edges(md, sd, outcome):
    found = verdict(study(np.tile(with_moments(md, sd, 20), 100)), "accuracy")
    assert (found.outcome, found.second_hand) == (outcome, True)


def test_errors_that_are_all_offset_give_too_few_independent_readings():
    found = verdict(study(with_moments(0, 3, 100).repeat(20)), "accuracy")
    assert "independent readings (100 of 278)" in found.why


@pytest.mark.parametrize(("missed", "outcome"), [(2.5, "met"), (2.51, "not met")])
def test_a_quarter_of_each_change_may_be_missed(missed, outcome):
    assert verdict(study([-missed, missed], swing=10), "tracking").outcome == outcome


def test_a_constant_misses_the_whole_of_every_change():
    found = study([-10, 10], swing=10).tracking["sbp"]
    assert (found.subjects, found.p50, found.p85) == approx((100, 100, 100))


def test_steady_pressures_cannot_show_tracking():
    assert verdict(study([0]), "tracking").outcome == "does not qualify"
    assert "no times" in verdict(score_errors([1, 2]), "tracking").why


def test_change_tracking_matches_a_plain_loop_and_sampling_stays_close(monkeypatch):
    rng = np.random.default_rng(0)
    time_s = np.cumsum(rng.choice([5, 10, 60], 400)).astype(float)
    sbp = 130 + np.cumsum(rng.normal(0, 2, 400))
    errors = np.cumsum(rng.normal(0, 1, 400))
    shares = []
    for i, j in zip(*np.triu_indices(400, 1), strict=True):
        truth, missed = sbp[j] - sbp[i], errors[j] - errors[i]
        larger = max(abs(truth), abs(truth + missed))
        if time_s[j] - time_s[i] <= 1800 and larger >= 15:
            shares.append(100 * abs(missed) / larger)
    for most, tolerance in ((10**6, 1e-9), (8000, 0.05)):
        monkeypatch.setattr(tracking, "_MOST_PAIRS_EACH", most)
        found = score_errors(errors, np.zeros(400), sbp, time_s=time_s).tracking["sbp"]
        assert (found.p50, found.p85) == approx(np.percentile(shares, [50, 85]), rel=tolerance)
        assert found.sampled == (most == 8000)
