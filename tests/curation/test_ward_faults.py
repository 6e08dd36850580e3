"""Faults that leave every beat looking sound, and the true changes that must not go with them."""

import numpy as np
import pytest

from bpbench.curation.measures import analyse
from bpbench.curation.recipe import Recipe
from bpbench.sources.simulator import ecg_mv, simulate_person
from tests.support import faults
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import (
    curate_folder,
    curate_signals,
    reasons_of,
    simulated,
    write_signals,
)
from tests.support.wfdb_files import Trace, write_record


def measures_of(signals, **settings):
    floats = {role: x.astype(np.float32) for role, x in signals.items()}
    return analyse(floats, Recipe("", {}, **settings)).measures


def spoilt(fault, number=1, **options):
    signals = simulated(number)
    fault(signals, **options)
    return signals


@pytest.mark.parametrize("number", [1, 2, 4])
@pytest.mark.parametrize(
    "fault", [faults.cuff, faults.damping, faults.held_beats, faults.cut_peaks]
)
def test_no_wrong_label_is_kept_and_the_rest_stay(fault, number):
    signals = spoilt(fault, number)
    error = abs(measures_of(signals)["sbp"] - measures_of(simulated(number))["sbp"])
    kept = reasons_of(signals) == "kept"
    assert (~(error < 5)).sum() >= 3 and not (kept & (error > 8)).any()
    assert fault is faults.cut_peaks or kept[error < 0.5].mean() > 0.85


@pytest.mark.parametrize("number", [1, 2, 4, 7])
def test_a_true_fall_and_rise_are_kept(number):
    signals = spoilt(faults.true_fall, number)
    assert np.ptp(measures_of(signals)["sbp"]) > 30
    assert (reasons_of(signals) == "kept").mean() > 0.9


def test_a_cuff_is_seen_across_the_border_of_two_blocks(tmp_path):
    whole = simulated(1, 62)
    part = {role: x[-150 * 125 - 30 * 125 :] for role, x in whole.items()}
    faults.cuff(part)
    clean_sbp = measures_of(whole)["sbp"]
    whole["abp"][-len(part["abp"]) :] = part["abp"]
    windows = curate_signals(tmp_path, {"r": whole}).windows()
    assert len(windows) > 725 and abs(windows.labels[:, 0] - clean_sbp[windows.key]).max() < 7


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (faults.ringing, "ringing_abp"),
        (faults.balloon_pump, "balloon_pump"),
        (faults.ecg_as_ppg, "wrong_ppg"),
        (faults.pressure_as_ppg, "wrong_ppg"),
        (faults.pressure_and_ppg_swapped, "wrong_ppg"),
        (faults.ppg_as_ecg, "wrong_ecg"),
        (faults.inverted_ppg, "inverted_ppg"),
    ],
)
def test_a_lasting_fault_is_dropped_by_name(fault, reason):
    reasons = reasons_of(spoilt(fault, 2 if fault is faults.ringing else 1))
    assert "kept" not in reasons and (reasons == reason).mean() > 0.8


@pytest.mark.parametrize("recipe", ["jeong2021", "kamanditya2024", "baker2021"])
def test_no_papers_recipe_feeds_a_model_its_label(recipe):
    assert set(reasons_of(spoilt(faults.pressure_as_ppg), recipe)) == {"wrong_ppg"}


def test_an_inverted_ppg_is_named_and_can_be_turned_over(tmp_path):
    write_signals(tmp_path / "in" / "raw", spoilt(faults.inverted_ppg))
    write_signals(tmp_path / "in" / "good", simulated(2))
    said = bpbench("curate", "--from", tmp_path / "in", workspace=tmp_path / "w")
    assert "raw: the PPG is upside down (ecg=II, ppg=PLETH" in said.stdout + said.stderr
    assert "good:" not in said.stdout + said.stderr
    flags = "--from", tmp_path / "in" / "raw", "--signals", "ppg=-PLETH"
    facts = bpbench_json("curate", *flags, workspace=tmp_path / "w")
    assert facts["windows_kept"] == 24 and not facts["misnamed"]


@pytest.mark.parametrize(("top_count", "reason"), [(125, "clipped_abp"), (100, None)])
def test_a_few_peaks_at_the_end_of_an_8_bit_converter(tmp_path, top_count, reason):
    """MIMIC-III's gain of 1.25(-100) ends at 180 mmHg. The cut is too slight to show."""
    signals = simulated(1, 1)
    abp = signals["abp"] - signals["abp"][:625].max() + (top_count + 100) / 1.25 + 0.5
    counts = np.clip(
        np.column_stack([80 * signals["ecg"], 200 * signals["ppg"] - 100, 1.25 * abp - 100]),
        -127,
        top_count,
    )
    (tmp_path / "r.dat").write_bytes((counts[:625].round() + 128).astype(np.uint8).tobytes())
    gains = {"II": "80/mV", "PLETH": "200(-100)/NU", "ABP": "1.25(-100)/mmHg"}
    lines = [f"r.dat 80 {gain} 8 0 0 0 0 {name}" for name, gain in gains.items()]
    (tmp_path / "r.hea").write_text("\n".join(["r 3 125 625", *lines]))
    assert bpbench_json("inspect", tmp_path / "r", "--at", 0, workspace=tmp_path / "w")[
        "reason"
    ] == (reason or "kept")


@pytest.mark.parametrize("number", [1, 2, 4])
def test_t_waves_never_double_the_rate(number):
    signals = spoilt(faults.tall_t_waves, number)
    doubled = measures_of(signals)["hr_bpm"] > 1.1 * measures_of(simulated(number))["hr_bpm"]
    assert doubled.sum() > 12 and not (doubled & (reasons_of(signals) == "kept")).any()


@pytest.mark.parametrize("before", [(25,), (30,), (26, 6), (6,)], ids=str)
@pytest.mark.parametrize("shape", [(1,), (-1, 0.6), (1, 1), (-0.2, 0.64, 0.64, -0.2)], ids=str)
def test_a_paced_patient_stays_in_with_the_true_arrival_time(shape, before):
    signals = spoilt(faults.pacing, shape=shape, before=[lead + len(shape) - 1 for lead in before])
    assert (reasons_of(signals)[1:-1] == "kept").all()
    found, truth = measures_of(signals), measures_of(simulated(1))
    np.testing.assert_allclose(found["hr_bpm"][1:-1], truth["hr_bpm"][1:-1], atol=1)
    np.testing.assert_allclose(found["pat_s"][1:-1], truth["pat_s"][1:-1], atol=0.02)


def test_ectopic_beats_that_raise_no_pulse_are_no_false_beats():
    person, signals = simulate_person(2, 2, faults=False), simulated(2)
    # Every seventh beat comes early, and the pause after it makes up for that.
    r_s = person.r_s.copy()
    r_s[7::7] -= 0.4 * np.diff(r_s)[6::7]
    ends = np.r_[r_s[0] - 2, r_s[0] - 1, r_s, r_s[-1] + 1, r_s[-1] + 2]
    signals["ecg"] = ecg_mv(np.random.default_rng(0), np.arange(15000) / 125, ends, True)
    for start, stop in (person.ppg_foot_s[7:-1:7, None] + [0, np.diff(r_s).mean()]) * 125:
        signals["ppg"][int(start) : int(stop)] = signals["ppg"][int(start)]
    found = measures_of(signals)
    assert np.nanmean(found["ppg_answered"]) < 0.95 and not (found["ppg_false_beats"] > 0.5).any()


def metronome(rr_s, pat_s):
    """One beat over and over, so that the rhythm says nothing of the delay."""
    time_s = np.arange(7500) / 125
    rise = (time_s - pat_s) % rr_s / 0.15
    pulse = rise**2 * np.exp(2 * (1 - rise))
    ecg = np.exp(-0.5 * (((time_s + 0.1) % rr_s - 0.1) / 0.012) ** 2)
    return {"ecg": ecg, "ppg": pulse}


@pytest.mark.parametrize(
    ("rr_s", "pat_s", "usual_pat_s", "expected"),
    [
        (0.8, 0.2, None, 0.2),
        (0.8, 0.6, None, 0.6),
        (0.448, 0.15, None, np.nan),
        (0.448, 0.15, (0.1, 0.4), 0.15),
        (0.8, 1.1, (0.95, 1.3), 1.1),
    ],
)
def test_a_steady_rhythm_takes_the_one_usual_arrival_time_or_none(
    rr_s, pat_s, usual_pat_s, expected
):
    found = measures_of(metronome(rr_s, pat_s), usual_pat_s=usual_pat_s)["pat_s"]
    np.testing.assert_allclose(found[1:-1], expected, atol=0.03)


def test_a_monitor_with_an_unusual_delay_is_reported(tmp_path):
    for number, late_s in ((7, 0.9), (1, 0)):
        signals = simulated(number, 1)
        signals["ppg"] = np.roll(signals["ppg"], round(125 * late_s))
        write_signals(tmp_path / "in" / f"r{number}", signals)
    facts = bpbench_json("curate", "--from", tmp_path / "in", workspace=tmp_path / "w")
    assert (
        "1 of 2 records" in facts["arrival_warning"]
        and "usual_pat_s: [" in facts["arrival_warning"]
    )


@pytest.mark.parametrize(("dbp_at", "dbp"), [("lowest", 62), ("foot", 73)])
def test_a_recipe_chooses_between_a_deep_notch_and_the_foot(tmp_path, dbp_at, dbp):
    signals, time_s = metronome(0.8, 0.3), np.arange(7500) / 125
    knots = [0, 0.1, 0.14, 0.34, 0.38, 0.5, 0.76, 0.8], [73, 120, 119, 63, 62, 77, 73.2, 73]
    signals["abp"] = np.interp((time_s - 0.2) % 0.8, *knots)
    write_signals(tmp_path / "in" / "r", signals)
    (tmp_path / "own.yaml").write_text(f"extends: null\ndbp_at: {dbp_at}")
    dataset = curate_folder(tmp_path / "in", tmp_path / "w", tmp_path / "own.yaml")
    np.testing.assert_allclose(dataset.windows().labels[1:, :2], [[120, dbp]] * 11, atol=0.7)


def _with_spare(signals, role, dead):
    names = {"ecg": ("II", "V"), "ppg": ("PLETH", "PLETH"), "abp": ("ABP", "ART")}
    columns = [(names[role][0], dead), *((names[r][r == role], x) for r, x in signals.items())]
    return [name for name, _ in columns], np.column_stack([x for _, x in columns])


@pytest.mark.parametrize("dead", ["zero", "missing", "noise"])
@pytest.mark.parametrize("role", ["ecg", "ppg", "abp"])
@pytest.mark.parametrize("kind", ["csv", "wfdb"])
def test_of_two_candidates_the_live_one_is_taken(tmp_path, kind, role, dead):
    signals = simulated(1, 0.25)
    noise = 0.5 * np.random.default_rng(0).standard_normal(len(signals["abp"]))
    names, table = _with_spare(
        signals, role, noise * {"zero": 0, "missing": np.nan, "noise": 1}[dead]
    )
    (tmp_path / "in").mkdir()
    if kind == "csv":
        np.savetxt(
            tmp_path / "in" / "r.csv", table, "%.4f", ",", header=f"fs: 125\n{','.join(names)}"
        )
    else:
        gains = [64 if name[0] == "A" else 2000 for name in names]
        traces = [
            Trace(n, "mmHg" if g == 64 else "mV", g, 0, x)
            for n, g, x in zip(names, gains, table.T, strict=True)
        ]
        write_record(tmp_path / "in" / "r", 125, traces)
    labels = curate_folder(tmp_path / "in", tmp_path / "w").windows().labels
    np.testing.assert_allclose(labels[:, 0], measures_of(signals)["sbp"], atol=0.1)


def test_a_line_that_moves_to_another_channel_is_followed_unless_one_is_named(tmp_path):
    signals = simulated(1, 40)
    early = np.arange(len(signals["abp"])) < 20 * 60 * 125
    traces = [
        Trace("II", "mV", 2000, 0, signals["ecg"]),
        Trace("PLETH", "NU", 2000, 0, signals["ppg"]),
    ]
    traces += [
        Trace(n, "mmHg", 64, 0, signals["abp"] * on) for n, on in (("ABP", early), ("ART", ~early))
    ]
    write_record(tmp_path / "r", 125, traces)
    dataset = curate_folder(tmp_path / "r.hea", tmp_path / "w")
    assert dataset.windows_kept > 470 and dataset.records[0].channels["abp"] == ["ABP", "ART"]
    flags = "--from", tmp_path / "r.hea", "--signals", "abp=ABP"
    assert bpbench_json("curate", *flags, workspace=tmp_path / "w")["windows_kept"] <= 240
