"""One table gives one result, whatever its shape and its format."""

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import ReadOptions
from tests.support.recordings import assert_holds, csv_text, laid_out, read, refusal, waves

WAVES = waves()
TIMES = np.arange(1000) / 125
SAVE = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="xlsxwriter"),
    "parquet": lambda table, path: table.to_parquet(path, index=False),
}


def shaped(shape, late):
    """The PPG starts `late` samples after the other two, and its clock says so."""
    series = {
        role: pd.DataFrame({"time": TIMES, role: values})[late * (role == "ppg") :]
        for role, values in WAVES.items()
    }
    if shape == "long":
        parts = (each.melt("time", var_name="channel") for each in series.values())
        return pd.concat(parts).sort_values("time", kind="stable")
    if shape == "merged":
        series["ppg"] = series["ppg"].assign(time=lambda each: each.time + 1e-6)
        parts = [each.set_index("time") for each in series.values()]
        return pd.concat(parts, axis=1).sort_index().reset_index()
    names = {"named": "{role}_time", "numbered": "Time.{at}"}[shape]
    parts = (
        each.rename(columns={"time": names.format(role=role, at=at)}).reset_index(drop=True)
        for at, (role, each) in enumerate(series.items())
    )
    return pd.concat(parts, axis=1)


def records_of(path, **options):
    options = ReadOptions(**options)
    refs = list_records("local", path, options).records
    return {ref.record: (ref.subject, open_record(ref, options)) for ref in refs}


@settings(max_examples=12)
@given(
    shape=st.sampled_from(["long", "merged", "named", "numbered"]),
    late=st.integers(0, 40),
    people=st.lists(st.sampled_from(["ann", "007"]), min_size=1, max_size=2, unique=True),
)
def test_csv_xlsx_and_parquet_give_the_same_people_and_samples(tmp_path, shape, late, people):
    table = pd.concat([shaped(shape, late).assign(subject_id=name) for name in people])
    expected = WAVES | {"ppg": np.where(np.arange(1000) < late, np.nan, WAVES["ppg"])}
    for extension, save in SAVE.items():
        save(table, path := tmp_path / f"a.{extension}")
        found = records_of(path)
        assert sorted(subject for subject, _ in found.values()) == sorted(people)
        for _, recording in found.values():
            assert_holds(recording, expected, atol=1e-3)


def test_a_subjects_separate_runs_are_separate_records(tmp_path):
    ids = np.where(np.arange(3000) % 1000, "", np.repeat(["a", "b", "a"], 1000))
    table = pd.concat([pd.DataFrame(WAVES)] * 3).assign(Patient=ids)
    table.to_csv(tmp_path / "ward.csv", index=False)
    found = records_of(tmp_path, fs_hz=125)
    assert {name: subject for name, (subject, _) in found.items()} == {
        "ward/a": "a",
        "ward/a#2": "a",
        "ward/b": "b",
    }
    assert_holds(found["ward/a#2"][1], WAVES)


@pytest.mark.parametrize(("unit", "per_s"), [("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)])
def test_a_groups_own_times_keep_their_unit(tmp_path, unit, per_s):
    """At 5 kHz the unit cannot be guessed from the rate."""
    with h5py.File(path := tmp_path / "groups.h5", "w") as file:
        for role, values in WAVES.items():
            file[f"{role}_wave/{role}"] = np.repeat(values, 40)
            file[f"{role}_wave/time_{unit}"] = (
                (np.arange(40_000) + 5_000 * (role == "ppg")) * per_s / 5_000
            )
    assert read(path).duration_s == 9


def test_times_that_start_apart_and_belong_to_no_one_signal_are_refused(tmp_path):
    with h5py.File(path := tmp_path / "groups.h5", "w") as file:
        for role, values in WAVES.items():
            file[role] = values
        file["clock_a/time"], file["clock_b/time"] = TIMES, TIMES + 1
    assert "start at different" in refusal(path)


def test_signals_in_one_group_share_its_times(tmp_path):
    with h5py.File(path := tmp_path / "groups.h5", "w") as file:
        file["finger/ppg"], file["finger/time"] = WAVES["ppg"], TIMES + 1
        file["monitor/ecg"], file["monitor/abp"] = WAVES["ecg"], WAVES["abp"]
        file["monitor/time"] = TIMES
    starts = {role: np.isnan(laid_out(read(path), role)).argmin() for role in WAVES}
    assert starts == {"ecg": 0, "ppg": 125, "abp": 0}


def test_an_index_of_starts_and_gaps_is_used_or_refused(tmp_path):
    kind = [("startidx", "i8"), ("starttime", "u8"), ("length", "i8"), ("frequency", "f8")]
    with h5py.File(path := tmp_path / "icm.hdf5", "w") as file:
        for role, values in WAVES.items():
            start_us = 16 * 10**14 + 80_000 * (role == "ppg")
            runs = [(0, start_us, 500, 125), (500, start_us + 100 * 10**6, 500, 125)]
            file.create_dataset(f"waves/{role}", data=values).attrs["index"] = np.array(runs, kind)
    ppg = laid_out(read(path, fs_hz=125), "ppg")
    assert np.flatnonzero(~np.isnan(ppg)).tolist() == [*range(10, 510), *range(12510, 13010)]
    with h5py.File(path, "a") as file:
        file["waves/ppg"].attrs["index"] = np.array([(0, 1)], kind[:2])
    assert "`index` of ppg" in refusal(path, fs_hz=125)


@pytest.mark.parametrize("extension", ["csv", "parquet"])
def test_times_under_an_unknown_name_are_named(tmp_path, capsys, extension):
    table = pd.DataFrame({"row": range(1000), f"tick{extension}": TIMES, **WAVES})
    SAVE[extension](table, path := tmp_path / f"a.{extension}")
    assert f"'tick{extension}' holds times" in refusal(path)
    assert not refusal(path, fs_hz=125) and f"'tick{extension}'" in capsys.readouterr().err


def test_a_clock_too_coarse_for_a_rate_leaves_the_stated_one(tmp_path):
    text = csv_text(time=lambda t: f"2024-01-01 10:0{int(t > 3)}")
    (path := tmp_path / "a.csv").write_text(text)
    assert_holds(read(path, fs_hz=125), WAVES)
    assert "too coarse" in refusal(path)


@pytest.mark.parametrize("lost", [[500], [500, 501]])
def test_a_short_loss_is_bridged_except_where_it_could_hide_an_r_peak(tmp_path, lost):
    table = pd.DataFrame({"time": TIMES, **WAVES}).drop(lost)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    np.testing.assert_allclose(laid_out(read(path), "abp"), WAVES["abp"], atol=0.1)
    assert np.flatnonzero(np.isnan(laid_out(read(path), "ecg"))).tolist() == lost


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("ABP (cmH₂O)", 0.735559),
        ("ABP [psi]", 51.71493),
        ("ABP (left radial)", 1),
        ("ABP (ftH2O)", 0),
    ],
)
def test_a_pressures_unit_is_converted_or_refused(tmp_path, heading, scale):
    table = pd.DataFrame({"time": TIMES, **WAVES}).rename(columns={"abp": heading})
    for extension in ("csv", "parquet"):
        SAVE[extension](table, path := tmp_path / f"a.{extension}")
        if scale:
            np.testing.assert_allclose(laid_out(read(path), "abp"), WAVES["abp"] * scale, 1e-5)
        else:
            assert "is in ftH2O, not mmHg" in refusal(path)


def test_names_in_a_comment_numerics_and_remarks_with_commas_do_no_harm(tmp_path):
    rows = csv_text(time=None).replace(",", "\t").partition("\n")[2]
    notes = "# Sampling Rate (Hz):= 125.00\n# Labels:= ECG\tPPG\tABP\n"
    (path := tmp_path / "a.txt").write_text(notes + rows)
    assert_holds(read(path), WAVES)
    lines = [f"120,{line},low, sensor off" for line in csv_text().splitlines()[1:]]
    path.write_text("\n".join(["ABP (Sys),time,ecg,ppg,ART,Alarms", *lines]))
    assert_holds(read(path), WAVES)
