import csv
import io
import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from bpbench.execution.tasks import Execution
from bpbench.prediction.cuff import Cuff, parse_reading
from bpbench.prediction.estimates import estimates
from bpbench.segmentation.spec import InputSpec
from bpbench.segmentation.stage import segment
from bpbench.sources.opening import open_record
from bpbench.sources.recording import Channel, Piece
from bpbench.sources.simulator import write_cohort
from bpbench.storage.segments import open_segment_shard
from tests.support.cli import bpbench, bpbench_json, command
from tests.support.curating import curate_signals, simulated, write_signals
from tests.support.mimic import pack_mimic3, simulated_recordings


class Spy:
    """Answers with sums of its input, so that equal answers mean equal inputs."""

    def __init__(self):
        self.seen = []

    def predict(self, inputs):
        self.seen += list(inputs.x)
        self.last = inputs
        sums = inputs.x.sum(axis=(1, 2)), 1000 * inputs.rr_s[:, 0], 1000 * inputs.pat_s
        return np.stack(sums, axis=1) % 30 + [130, 60, 90]


def pieces(signals, fs_hz=125, size=10**9):
    for start in range(0, len(signals["ecg"]), size):
        part = {r: Channel(r, fs_hz, signals[r][start : start + size]) for r in ("ecg", "ppg")}
        yield Piece(start / fs_hz, part)


SPECS = [
    InputSpec(),
    InputSpec(seconds=12),
    InputSpec(mode="beatpair", filters={"ecg": {"low_hz": 2}}),
]


@pytest.mark.parametrize("fs_hz", [125, 250])
@pytest.mark.parametrize("spec", SPECS)
def test_samples_in_dribs_give_the_estimates_of_the_whole(spec, fs_hz):
    signals = simulated(1, 1, fs_hz=fs_hz)
    whole = list(estimates(pieces(signals, fs_hz), spec, Spy()))
    assert [estimate.time_s for estimate in whole] == list(range(6, 61, 2))
    assert sum(estimate.quality == "good" for estimate in whole) >= 26
    assert list(estimates(pieces(signals, fs_hz, 37), spec, Spy())) == whole


def test_a_model_sees_what_it_saw_in_training(tmp_path):
    signals, spy = simulated(1, 1), Spy()
    found = segment(curate_signals(tmp_path, {"r": signals}), InputSpec(), Execution())
    assert all(e.quality == "good" for e in list(estimates(pieces(signals), InputSpec(), spy))[:3])
    with open_segment_shard(found.shards[0]) as shard:
        np.testing.assert_allclose(spy.seen[2], shard.read(np.array([1]))["x"][0], atol=2e-3)


def test_a_poor_stretch_gets_a_reason_and_no_number():
    signals = simulated(1, 1)
    signals["ppg"][20 * 125 : 26 * 125] = 0.5
    signals["ecg"][44 * 125] = np.nan
    poor = {e.time_s: e for e in estimates(pieces(signals), InputSpec(), Spy()) if e.sbp is None}
    assert {time_s: estimate.quality for time_s, estimate in poor.items()} == {
        **dict.fromkeys(range(22, 31, 2), "flat_ppg"),
        **dict.fromkeys((46, 48), "missing"),
    }


class Follows:
    def __init__(self, *pressures):
        self.pressures = iter(pressures)

    def predict(self, inputs):
        return np.array([[*next(self.pressures), 90] for _ in inputs.x], float)


def test_an_impossible_pressure_is_never_good():
    model = Follows((120, -6), (70, 80), (400, 90), (120, 80))
    found = estimates(pieces({k: v[:1500] for k, v in simulated(1, 1).items()}), None, model)
    assert [(e.sbp, e.quality) for e in found] == [(None, "impossible")] * 3 + [(120, "good")]


def test_a_reading_sets_the_level_from_its_time_on():
    cuff = Cuff([parse_reading("140/90@100"), parse_reading(" 120 / 80 @ 10s")])
    assert cuff.paired(8, None) == "before_calibration"
    found = {t: cuff.offset(t, np.array([t, 0.0, 0]))[:2].tolist() for t in range(10, 104, 2)}
    # The first minute's answers, from 10 to 68, have a mean of 39.
    assert [found[t] for t in (10, 12, 98, 100)] == [[120, 80], [121, 80], [179, 80], [140, 90]]


def test_a_model_that_takes_the_reading_gets_its_first_minute_and_no_offset():
    signals, spy = simulated(1, 2), Spy()
    plain = list(estimates(pieces(signals), InputSpec(), Spy()))
    cuff = Cuff([parse_reading("120/81")], segments=2)
    assert list(estimates(pieces(signals, size=999), InputSpec(), spy, cuff=cuff)) == plain
    then, good = spy.last.calibration, [e.time_s for e in plain if e.quality == "good"]
    np.testing.assert_array_equal(then.inputs.x[-1], np.concatenate([spy.seen[7], spy.seen[22]]))
    assert (then.bp[-1].tolist(), then.since_s[-1]) == ([120, 81, 94], good[-1] - 5 - good[29])


@pytest.mark.parametrize("text", ["120", "80/120", "120/80@-5", "120/80@", "nan/80", "1200/80"])
def test_a_mistyped_reading_is_refused(text, tmp_path):
    done = bpbench("predict", "-", "--calibrate", text, workspace=tmp_path, exit_code=2)
    assert text in done.stderr and "120/80@300" in done.stderr


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predict")
    write_cohort(folder / "cohort", 5, 1)
    bpbench("run", "--from", folder / "cohort", "--model", "pat", workspace=folder / "w")
    return folder / "w"


@pytest.mark.slow
def test_a_pipe_is_answered_while_it_is_open_with_the_files_numbers(trained, tmp_path):
    signals = simulated(9, 1)
    lines = [
        "ecg,ppg\n",
        *(f"{a},{b}\n" for a, b in zip(signals["ecg"], signals["ppg"], strict=True)),
    ]
    (tmp_path / "r.csv").write_text("".join(lines))
    flags = ("--model", "pat", "--fs", 125)
    done = bpbench(
        "predict", tmp_path / "r.csv", *flags, "--plot", tmp_path / "t.png", workspace=trained
    )
    assert "not for patient care" in done.stderr and "simulated" in done.stderr
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert len(rows) == 28 and 60 < float(rows[0]["sbp"]) < 220

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command("predict", "-", *flags, workspace=trained), **pipes) as live:
        live.stdin.write("".join(lines[:1001]))
        live.stdin.flush()
        early = [live.stdout.readline() for _ in range(3)]
        live.stdin.write("".join(lines[1001:]))
        live.stdin.close()
        assert "".join(early) + live.stdout.read() == done.stdout.replace(",r\n", ",stdin\n")


def test_a_recording_with_no_good_stretch_fails_with_its_reasons(trained, tmp_path):
    write_signals(tmp_path / "r", {"ecg": simulated(1, 1)["ecg"], "ppg": np.zeros(7500)})
    rows = bpbench_json("predict", tmp_path / "r", "--model", "pat", workspace=trained, exit_code=1)
    assert {(row["sbp"], row["quality"]) for row in rows} == {(None, "flat_ppg")}


def test_an_untrained_model_says_how_to_train_it(trained):
    done = bpbench("predict", "-", "--model", "seo2022", workspace=trained, exit_code=2, input="")
    assert "bpbench evaluate" in done.stderr


def test_a_ppg_model_needs_only_a_ppg_and_still_judges_it():
    ppg = simulated(1, 1)["ppg"]
    ppg[20 * 125 : 26 * 125] = 0.5
    only, spy = [Piece(0, {"ppg": Channel("ppg", 125, ppg)})], Spy()
    spy.predict = lambda inputs: np.column_stack([inputs.hr_bpm + 60, *[inputs.hr_bpm] * 2])
    found = list(estimates(only, InputSpec(signals=("ppg",)), spy))
    with_ecg = estimates(pieces(simulated(1, 1) | {"ppg": ppg}), InputSpec(signals=("ppg",)), spy)
    for alone, both in zip(found, with_ecg, strict=True):
        assert alone.quality == both.quality and alone.dbp == pytest.approx(both.dbp, abs=3)
    assert {each.quality for each in found} == {"good", "flat_ppg"}
    assert "good" not in {each.quality for each in estimates(only, InputSpec(), spy)}


def test_the_error_against_an_arterial_line_is_printed_and_changes_no_estimate(trained, tmp_path):
    signals, found = simulated(9, 1), []
    for name, shift in (("none", None), ("true", 0), ("higher", 20)):
        own = {role: signals[role] for role in ("ecg", "ppg")}
        record = tmp_path / name / "r"
        record.parent.mkdir()
        write_signals(record, own | ({} if shift is None else {"abp": signals["abp"] + shift}))
        found.append(bpbench("predict", record, "--model", "pat", workspace=trained))
    assert found[0].stdout == found[1].stdout == found[2].stdout
    none, true, higher = (re.findall(r"mean error (\S+) /", done.stderr) for done in found)
    assert not none and float(true[0]) - float(higher[0]) == pytest.approx(20, abs=0.2)


def test_a_reading_after_the_recordings_end_is_named(trained, tmp_path):
    write_signals(tmp_path / "r", simulated(9, 1))
    flags = ("--model", "pat", "--calibrate", "120/80", "--calibrate", "130/85@900")
    done = bpbench("predict", tmp_path / "r", *flags, workspace=trained)
    assert "900 s is after the last estimate" in done.stderr
    assert done.stdout.splitlines()[1].startswith("6,120.0,80.0,")


def test_each_reading_is_reported_once_when_it_is_over_a_day_old(capsys):
    cuff = Cuff([parse_reading("120/80"), parse_reading("125/80@100000")])
    inputs, warned_at = object(), []
    for time_s in (6, 86_400, 86_402, 86_404, 100_002, 186_402):
        assert cuff.paired(time_s, inputs) is inputs
        if "more than a day old" in capsys.readouterr().err:
            warned_at.append(time_s)
    assert warned_at == [86_402, 186_402]


def write_columns(path, signals):
    columns = [np.arange(len(signals["ppg"])) / 125, signals["ecg"], signals["ppg"]]
    np.savetxt(path, np.column_stack(columns), "%.4f", ",", header="time,ecg,ppg", comments="")


@pytest.fixture
def ward(tmp_path):
    """Three records of 18 s, two of which have the same file name."""
    (tmp_path / "ward" / "day2").mkdir(parents=True)
    write_signals(tmp_path / "ward" / "a", simulated(9, 0.3))
    write_columns(tmp_path / "ward" / "b.csv", simulated(1, 0.3))
    write_signals(tmp_path / "ward" / "day2" / "a", simulated(3, 0.3))
    return tmp_path / "ward"


@pytest.fixture
def predict(trained):
    return lambda *args, **more: bpbench(
        "predict", *args, "--model", "pat", workspace=trained, **more
    )


def records_in(text):
    """Each record's rows, as lines without their last cell."""
    rows = {}
    for *cells, record in list(csv.reader(io.StringIO(text)))[1:]:
        rows.setdefault(record, []).append(",".join(cells))
    return rows


def test_a_folder_gives_each_record_the_rows_that_it_gets_alone(predict, ward):
    done = predict(ward)
    assert done.stdout.startswith("time_s,sbp,dbp,map,quality,record\n")
    together = records_in(done.stdout)
    assert list(together) == ["a", "b", "day2/a"]
    for name, rows in together.items():
        assert records_in(predict(ward / name).stdout) == {name[-1]: rows}
    assert len({tuple(rows) for rows in together.values()}) == 3
    assert "day2/a: Against the arterial line" in done.stderr
    assert [row["record"] for row in json.loads(predict(ward, "--json").stdout)] == [
        name for name in together for _ in range(7)
    ]


def test_a_glob_gives_each_record_once_and_twins_get_distinct_names(predict, ward):
    shutil.copy(ward / "b.csv", ward / "day2.csv")
    shutil.copy(ward / "b.csv", ward / "a.csv")
    rows = records_in(predict(*sorted(ward.iterdir()), ward / "day2" / ".." / "b").stdout)
    assert {name: len(each) for name, each in rows.items()} == dict.fromkeys(
        ["a.csv", "a", "b", "day2/a", "day2"], 7
    )


def test_a_glob_gives_a_long_wfdb_record_and_not_its_segments(predict, tmp_path):
    (packed,) = pack_mimic3(tmp_path, simulated_recordings(1, 1), segment_s=30)
    folder = tmp_path / packed.folder
    assert len(rows := records_in(predict(*folder.iterdir()).stdout)) == 1
    assert rows == records_in(predict(folder).stdout)


def test_an_archive_gives_all_its_records(predict, ward, tmp_path):
    archive = shutil.make_archive(tmp_path / "all", "zip", ward)
    assert predict(archive).stdout == predict(ward).stdout
    assert list(records_in(predict(f"{archive}/b", ward / "b").stdout)) == ["all/b", "ward/b"]


def test_a_bad_record_is_named_and_the_others_get_their_rows(predict, ward):
    expected = predict(ward).stdout
    (ward / "0.hea").write_text("not a header")
    (ward / "a2.edf").write_text("not an EDF file")
    write_columns(ward / "a3.csv", simulated(1, 0.08))
    done = predict(ward, ward / "typo")
    assert done.stdout == expected
    skipped = re.findall(r"warning: skipped (.+?): ", done.stderr)
    assert sorted(skipped) == [str(ward / "typo"), "0", "a2", "a3"]
    assert "3 records, and skipped 4." in done.stderr


def test_a_reader_that_fails_halfway_costs_only_its_record(predict, ward, monkeypatch):
    def failing(ref, *args):
        def pieces():
            yield from recording.pieces()
            raise ValueError("bad frame")

        recording = open_record(ref, *args)
        return replace(recording, pieces=pieces) if ref.record == "b" else recording

    monkeypatch.setattr("bpbench.prediction.recordings.open_record", failing)
    done = predict(ward)
    assert list(records_in(done.stdout)) == ["a", "day2/a"]
    assert "skipped b: it could not be read: ValueError: bad frame" in done.stderr


def test_if_no_record_can_be_read_it_fails_and_writes_nothing(predict, tmp_path):
    for name in ("a.edf", "b.edf"):
        (tmp_path / name).write_text("not an EDF file")
    for paths in ([tmp_path], [tmp_path / "x", tmp_path / "y"]):
        done = predict(*paths, "--output", tmp_path / "out.csv", exit_code=1)
        assert "every record was skipped" in done.stderr and not (tmp_path / "out.csv").exists()


def test_one_good_record_is_enough_for_success(predict, ward):
    for name in ("flat1", "flat2"):
        write_signals(ward / name, {"ecg": simulated(1, 0.3)["ecg"], "ppg": np.zeros(2250)})
    done = predict(ward / "a", ward / "flat1")
    assert "flat1: no part of the signal was good enough" in done.stderr
    assert set(records_in(done.stdout)["flat1"]) == {f"{t},,,,flat_ppg" for t in range(6, 19, 2)}
    predict(ward / "flat1", ward / "flat2", exit_code=1)


def test_each_record_is_calibrated_with_its_own_reading_or_skipped(predict, ward):
    done = predict(ward, "--calibrate", "a=120/80", "--calibrate", "day2/a=150/90@10")
    rows = records_in(done.stdout)
    assert rows["a"][0].startswith("6,120.0,80.0,") and rows["day2/a"][2].startswith("10,150.0,90")
    assert "b" not in rows and "skipped b: it has no cuff reading" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--calibrate", "120/80"), "as in a=120/80"),
        (("--calibrate", "day3/a=120/80"), "Did you mean 'day2/a'"),
        (("--calibrate", "b=120/80", "--calibrate", "b=130/80"), "the same time"),
        (("--plot", "trend.png"), "draws one record, and 3 were given"),
        (("-",), "cannot be used with other paths"),
    ],
)
def test_what_suits_only_one_record_is_refused_before_any_row(predict, ward, flags, message):
    done = predict(ward, *flags, exit_code=2)
    assert message in done.stderr and not done.stdout


def test_a_records_name_stays_text_in_a_spreadsheet(predict, ward):
    path = (ward / "b.csv").rename(ward / '=SUM(1,"2").csv')
    assert list(records_in(predict(path).stdout)) == ['\'=SUM(1,"2")']
    assert json.loads(predict(path, "--json").stdout)[0]["record"] == '=SUM(1,"2")'


@pytest.mark.parametrize(
    ("given", "output"),
    [("b", "b.csv"), ("a", "a.dat"), ("a.dat", "a.hea"), (".", "day2/a.dat"), (".", "bad.hea")],
)
def test_the_output_never_replaces_an_input(predict, ward, given, output):
    (ward / "bad.hea").write_text("not a header")
    before = (ward / output).read_bytes()
    done = predict(ward / given, "--output", ward / output, exit_code=2)
    assert "is one of the inputs" in done.stderr and (ward / output).read_bytes() == before


def test_an_output_among_the_records_can_be_written_again(predict, ward):
    for _ in range(2):
        assert "skipped 0." in predict(ward, "--output", ward / "out.csv").stderr
    assert (ward / "out.csv").read_text() == predict(ward / "a", ward / "b", ward / "day2").stdout
