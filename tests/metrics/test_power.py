import numpy as np
import pytest

from bpbench.metrics.power import subjects_needed
from bpbench.metrics.ranking import Contender, compare
from bpbench.metrics.readings import FEWEST_SUBJECTS


def contenders(rng, subjects, sd, trainings=1, seed_sd=0.0, individual_sd=0.0):
    """The first is better by 1 mmHg. The second is a baseline, which no seed changes."""
    baseline = rng.uniform(10, 20, (1, subjects))
    model = baseline - 1 + rng.normal(0, sd, subjects) + rng.normal(0, seed_sd, (trainings, 1))
    return Contender(model + rng.normal(0, individual_sd, model.shape), True), Contender(baseline)


@pytest.mark.parametrize(
    "spread",
    [
        {"sd": 1.5},
        {"sd": 5},
        {"sd": 3, "trainings": 5, "seed_sd": 0.4},
        {"sd": 3, "trainings": 3, "individual_sd": 3},
    ],
)
def test_the_boards_test_finds_1_mmhg_about_four_times_in_five_with_that_many_subjects(spread):
    rng = np.random.default_rng(0)
    pilots = [subjects_needed(*contenders(rng, 60, **spread)) for _ in range(101)]
    needed = int(np.median([np.inf if each is None else each for each in pilots]))

    def power(subjects):
        trials = (compare(*contenders(rng, subjects, **spread)) for _ in range(1000))
        return np.mean([each.verdict == "better" for each in trials])

    assert 0.74 < power(needed) < 0.86
    assert power(needed // 2) < 0.7


def test_with_one_training_it_is_the_textbook_size_of_a_paired_t_test():
    differences = np.array([[-1.0, 1.0]]) * np.sqrt(2)
    # An effect size of 0.5 needs 34 pairs.
    assert subjects_needed(Contender(10 + differences), Contender(np.full((1, 2), 10.0))) == 34


def test_no_number_of_subjects_removes_the_variance_between_training_seeds():
    model, baseline = contenders(np.random.default_rng(0), 60, 1)
    trainings = Contender(model.subject_maes + np.array([[-1], [0], [1]]), True)
    assert subjects_needed(model, baseline) < 20
    assert subjects_needed(trainings, baseline) is None


def test_equal_models_need_the_boards_minimum_and_one_subject_gives_no_estimate():
    many, one = (Contender(np.ones((2, subjects))) for subjects in (30, 1))
    assert (subjects_needed(many, many), subjects_needed(one, one)) == (FEWEST_SUBJECTS, None)
