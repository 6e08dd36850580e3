import numpy as np
import pytest
import wfdb

from bpbench.sources.simulator import simulate_person, write_cohort

PEOPLE = range(1, 7)


@pytest.fixture(scope="module")
def clean():
    return {number: simulate_person(number, 10, faults=False) for number in range(1, 8)}


def beats(person, signal, start_s, length_s):
    """One row a beat: the samples from `start_s` on. The last three beats are left out."""
    first = np.rint(start_s[:-3] * person.fs_hz).astype(int)
    return signal[first[:, None] + np.arange(round(length_s * person.fs_hz))]


@pytest.mark.parametrize("number", [*PEOPLE, 7])
def test_the_waveforms_have_the_beats_and_pressures_that_are_stated(clean, number):
    person = clean[number]
    abp = beats(person, person.abp, person.abp_foot_s, 0.35)
    assert np.abs(abp.max(axis=1) - person.sbp[:-3]).mean() < 0.5
    assert np.abs(abp[:, 0] - person.dbp[:-3]).mean() < 1
    ecg = beats(person, person.ecg, person.r_s[1:] - 0.2, 0.4)
    assert np.abs(ecg.argmax(axis=1) / person.fs_hz - 0.2).max() < 0.01


@pytest.mark.parametrize("number", PEOPLE)
def test_the_pulse_arrives_sooner_when_the_pressure_is_higher(clean, number):
    person = clean[number]
    upstrokes = np.diff(beats(person, person.ppg, person.r_s + 0.15, 0.35)).clip(0) ** 2
    arrival_s = upstrokes @ np.arange(upstrokes.shape[1]) / upstrokes.sum(axis=1) / person.fs_hz
    assert np.ptp(person.sbp) > 20
    assert np.corrcoef(arrival_s, person.sbp[:-3])[0, 1] < -0.7


@pytest.mark.parametrize("number", PEOPLE)
def test_the_pulse_widens_and_its_diastolic_wave_fades_at_higher_pressure(clean, number):
    person = clean[number]
    # A pulse stretches with the root of its interval, which must not pass for a change of shape.
    stretch = np.sqrt(np.diff(person.ppg_foot_s)[:-2, None])
    times_s = person.ppg_foot_s[:-3, None] + stretch * np.arange(60) / 100
    pulses = np.interp(times_s * person.fs_hz, np.arange(len(person.ppg)), person.ppg)
    pulses -= pulses[:, :1]
    by_pressure = (pulses / pulses.max(axis=1, keepdims=True))[np.argsort(person.sbp[:-3])]
    change = by_pressure[-100:].mean(axis=0) - by_pressure[:100].mean(axis=0)
    assert change[30] > 0.03
    assert change[47] < -0.02


def test_people_differ_in_shape_and_in_pressure(clean):
    shapes = [beats(p, p.ppg, p.ppg_foot_s, 0.5).mean(axis=0) for p in clean.values()]
    differences = np.abs(np.array(shapes)[:, None] - shapes).max(axis=2)
    assert differences[np.triu_indices(len(shapes), 1)].min() > 0.01
    assert np.ptp([person.sbp.mean() for person in clean.values()]) > 20


def test_every_seventh_rhythm_is_irregular(clean):
    for number, person in clean.items():
        jitter_s = np.abs(np.diff(person.r_s, 2)).mean()
        assert person.irregular == (number == 7) == (jitter_s > 0.06)


def test_faults_are_where_they_are_said_to_be_and_nowhere_else():
    spoilt, sound = (simulate_person(1, 17, faults=faults) for faults in (True, False))
    time_s = np.arange(len(spoilt.abp)) / spoilt.fs_hz
    assert {fault.kind for fault in spoilt.faults} == {"flat", "flush", "motion"}
    for role in ("ecg", "ppg", "abp"):
        signal, before = getattr(spoilt, role), getattr(sound, role)
        outside = np.ones(len(time_s), bool)
        for fault in (fault for fault in spoilt.faults if fault.role == role):
            outside &= (time_s < fault.start_s - 0.01) | (time_s > fault.end_s + 0.01)
            inside = (time_s > fault.start_s + 0.01) & (time_s < fault.end_s - 0.01)
            assert {
                "flat": np.ptp(signal[inside]) == 0,
                "flush": np.median(signal[inside]) == 280,
                "motion": np.std(signal[inside] - before[inside]) > np.std(before),
            }[fault.kind]
        assert np.array_equal(signal[outside], before[outside])


def test_a_seed_fixes_every_byte_whatever_the_cohorts_size(tmp_path):
    for name, subjects, seed in (("a", 2, 5), ("b", 3, 5), ("c", 2, 6)):
        write_cohort(tmp_path / name, subjects, 0.5, seed)
    a, b, c = ({p.name: p.read_bytes() for p in (tmp_path / name).iterdir()} for name in "abc")
    assert a.items() < b.items()
    assert a["sim001.dat"] != c["sim001.dat"]


def test_a_written_cohort_is_wfdb_and_says_that_it_is_simulated(tmp_path):
    write_cohort(tmp_path, 1, 1)
    record, person = wfdb.rdrecord(tmp_path / "sim001"), simulate_person(1, 1)
    assert (record.sig_name, record.fs) == (["II", "PLETH", "ABP"], 125)
    assert record.comments[0].startswith("simulated")
    assert np.allclose(record.p_signal.T, [person.ecg, person.ppg, person.abp], atol=0.011)
