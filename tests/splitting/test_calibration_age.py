import json

import pytest

import bpbench as api
from bpbench.splitting.calibration_age import recalibration_advice
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import calibration_warnings, make_split
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import simulated, write_signals
from tests.support.studies import write_cuff_study
from tests.support.tables import write_table_dataset

CALIBRATED = ("--protocol", "calibrated")
EVALUATE = ("evaluate", *CALIBRATED, "--model", "hold")
OLD = "The calibration is more than a day old for 80 test windows of 2 subjects."
FIX = "--recalibrate-min 1440 calibrates again after a day."
MEDIAN = "The median time since calibration was 365 days."


def two_stays(root, first="2101-01-01T00:00:00", second="2102-01-01T00:00:00", first_windows=20):
    """Two of the ten subjects are tested, and the first 12 windows of each are its calibration."""
    stays = {"a": (first_windows, first), "b": (40, second)}
    records = {f"s{n}/{r}": (f"s{n}", *stay) for n in range(10) for r, stay in stays.items()}
    return write_table_dataset(root, records)


def warnings_of(dataset, **settings):
    return calibration_warnings(make_split(dataset, SplitSettings("calibrated", **settings)))


def flowing(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    root = two_stays(tmp_path_factory.mktemp("stays")).workspace.root
    return root, bpbench(*EVALUATE, "--json", workspace=root)


def test_evaluate_warns_and_its_rows_give_the_same_counts(evaluated):
    _, done = evaluated
    assert done.stderr.startswith(f"warning: {OLD} {FIX}\n")
    row = json.loads(done.stdout)[0]
    assert (row["windows"], row["windows_over_a_day"], row["subjects_over_a_day"]) == (96, 80, 2)
    # Of each subject's 8 + 40 windows, the middle two are 75 and 80 s into the second stay.
    assert row["median_since_calibration_s"] == pytest.approx(365 * 86400 - 60 + 77.5, abs=2)


@pytest.mark.parametrize("kind", ["table", "md", "latex"])
def test_every_format_gives_the_median_and_the_warning(evaluated, kind):
    text = flowing(bpbench("leaderboard", "--format", kind, workspace=evaluated[0]).stdout)
    assert MEDIAN in text and OLD in text
    assert ("recalibrate-min 1440" in text) != (kind == "latex"), "a paper gets no advice"


@pytest.mark.slow
def test_the_pages_methods_paragraph_gives_the_facts_without_the_advice(evaluated):
    page = bpbench("leaderboard", "--format", "html", workspace=evaluated[0]).stdout
    methods = page[page.index("We used bpbench") :].partition("</p>")[0]
    assert MEDIAN in methods and OLD in methods and FIX not in methods
    assert page.count(MEDIAN) == 2 and f"{OLD} {FIX}" in page


def test_a_board_from_a_results_file_says_the_same(evaluated, tmp_path):
    file = tmp_path / "lab.zip"
    bpbench("export", "--what", "results", "--output", file, workspace=evaluated[0])
    text = flowing(bpbench("leaderboard", "--results", file, workspace=tmp_path / "w").stdout)
    assert MEDIAN in text and OLD in text


def test_split_and_python_warn_in_their_own_spelling(evaluated, capsys):
    assert f"{OLD} {FIX}" in bpbench("split", *CALIBRATED, workspace=evaluated[0]).stderr
    api.open_dataset(workspace=evaluated[0]).split("calibrated")
    assert f"{OLD} recalibrate_min=1440 " in capsys.readouterr().err


def test_folds_count_every_subject_once(tmp_path):
    (warning,) = warnings_of(two_stays(tmp_path), folds=5)
    assert "400 test windows of 10 subjects" in warning


@pytest.mark.parametrize(
    ("first_windows", "note"),
    [(20, OLD), (6, "68 test windows of 2 subjects joins signal from more than a day apart.")],
)
def test_the_advice_removes_the_warning(tmp_path, first_windows, note):
    (warning,) = warnings_of(two_stays(tmp_path, first_windows=first_windows))
    assert warning.endswith(f"{note} {FIX}")
    done = bpbench(*EVALUATE, *FIX.split()[:2], "--json", workspace=tmp_path)
    row = json.loads(done.stdout)[0]
    assert "warning" not in done.stderr and (row["windows_over_a_day"], row["remarks"]) == (0, [])
    assert row["median_since_calibration_s"] < 100


def test_records_within_a_day_give_no_warning(tmp_path):
    assert warnings_of(two_stays(tmp_path, second="2101-01-01T23:50:00")) == []


@pytest.mark.parametrize("second", [None, "2102-01-01T00:00:00"])
def test_a_gap_of_unknown_length_is_named_before_training_and_on_the_board(tmp_path, second):
    two_stays(tmp_path, first=None, second=second)
    done = bpbench(*EVALUATE, workspace=tmp_path)
    note = "80 test windows of 2 subjects comes from another record, and one of the two has no date"
    assert note in done.stderr and "start date" in done.stderr and note in flowing(done.stdout)
    assert "recalibrate" not in done.stderr


def test_an_uncalibrated_board_has_no_time_since_calibration(tmp_path):
    two_stays(tmp_path)
    done = bpbench("evaluate", "--model", "mean", workspace=tmp_path)
    assert "calibration" not in done.stdout + done.stderr
    assert bpbench_json("leaderboard", workspace=tmp_path)[0]["median_since_calibration_s"] is None


def test_a_study_counts_readings_in_place_of_windows(tmp_path):
    flags, root = write_cuff_study(tmp_path / "study"), tmp_path / "work"
    bpbench("curate", *flags, "--label-span-s", 10, workspace=root)
    row = bpbench_json(*EVALUATE, workspace=root)[0]
    # The calibration ends at 30 s, and the other readings' windows begin at 50 and 90 s.
    assert (row["readings"], row["median_since_calibration_s"]) == (4, 40)


def test_the_advice_works_for_a_study_with_visits_a_week_apart(tmp_path):
    folder, root, subjects = tmp_path / "study", tmp_path / "work", range(5)
    names = [f"s{n}_{day}" for day in (1, 8) for n in subjects]
    for number, name in enumerate(names, 1):
        signals = {"ppg": simulated(number, 1)["ppg"]}
        write_signals(folder / name, signals, start=f"10:00:00 0{name[-1]}/01/2101")
    rows = [f"{name},{time_s},{110 + time_s},70" for name in names for time_s in (15, 45)]
    (table := tmp_path / "cuff.csv").write_text("\n".join(["record,time_s,sbp,dbp", *rows]))
    flags = ("--labels", table, "--label-span-s", 10, "--subjects-from", "{subject}_*")
    bpbench("curate", "--from", folder, *flags, workspace=root)
    warning = f"old for 2 test readings of 1 subject. {FIX} Each calibration uses up one reading"
    assert warning in bpbench(*EVALUATE, workspace=root).stderr
    row = bpbench_json(*EVALUATE, *FIX.split()[:2], workspace=root)[0]
    assert (row["readings"], row["windows_over_a_day"]) == (2, 0)


def test_score_warns_when_predictions_join_a_board(tmp_path):
    two_stays(tmp_path)
    windows = bpbench_json("export", *CALIBRATED, workspace=tmp_path)
    rows = [f"{each['window_id']},120,80" for each in windows if each["part"] == "test"]
    (table := tmp_path / "mine.csv").write_text("\n".join(["window_id,sbp_pred,dbp_pred", *rows]))
    done = bpbench("score", table, "--name", "mine", *CALIBRATED, workspace=tmp_path)
    assert f"{OLD} {FIX}" in done.stderr and OLD in flowing(done.stdout)


def test_a_suite_gets_no_advice_that_it_would_refuse(tmp_path):
    suite = {"name": "stays", "version": 1, "definition": "0" * 16}
    assert warnings_of(two_stays(tmp_path), suite=suite) == []
    assert recalibration_advice({"suite": suite}, "window") == ""
