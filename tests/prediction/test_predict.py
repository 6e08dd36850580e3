import csv
import io
import re
import subprocess

import numpy as np
import pytest

from bpbench.execution.tasks import Execution
from bpbench.prediction.cuff import Cuff, parse_reading
from bpbench.prediction.estimates import estimates
from bpbench.segmentation.spec import InputSpec
from bpbench.segmentation.stage import segment
from bpbench.sources.recording import Channel, Piece
from bpbench.sources.simulator import write_cohort
from bpbench.storage.segments import open_segment_shard
from tests.support.cli import bpbench, bpbench_json, command
from tests.support.curating import curate_signals, simulated, write_signals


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
        assert "".join(early) + live.stdout.read() == done.stdout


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
        write_signals(
            tmp_path / name, own | ({} if shift is None else {"abp": signals["abp"] + shift})
        )
        found.append(bpbench("predict", tmp_path / name, "--model", "pat", workspace=trained))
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
