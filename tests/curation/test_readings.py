"""Tables of cuff readings, from the file to the windows that carry each label."""

import numpy as np
import pytest

from bpbench.sources.formats.clock import seconds_after
from bpbench.sources.readings.table import read_readings
from bpbench.splitting.timeline import build_timeline
from bpbench.storage.datasets import open_dataset
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import simulated, write_signals
from tests.support.studies import write_mimic_bp, write_ppg


@pytest.fixture
def curate(tmp_path):
    def curated(table, *flags):
        (path := tmp_path / "study" / "cuff.csv").write_text(table)
        facts = bpbench_json(
            "curate", "--from", path.parent, "--labels", path, *flags, workspace=tmp_path
        )
        return facts, open_dataset(Workspace(tmp_path))

    return curated


def labelled(dataset):
    """For each record and SBP, the starts of the windows that carry it."""
    found, windows = {}, dataset.windows()
    for key, sbp in zip(windows.key.tolist(), windows.labels[:, 0].tolist(), strict=True):
        found.setdefault((dataset.records[key >> 32].record, sbp), []).append(5 * (key & 0xFFFF))
    return found


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("id,sbp,dbp\na,120,80", None),
        ("My study\n\nFile name;SBP (mmHg);DBP (mmHg);Time (min)\na.csv;120,0;80;1,5", 90),
        ("Subject ID\tBP\ttime_s\na\t120 / 80 mmHg\t90", 90),
        ("patient,Systolic Blood Pressure(mmHg),Diastolic Blood Pressure(mmHg)\na,120,80", None),
        ("record,SBP/DBP,Measurement time\na,120/80 (93),2:05 PM", "2:05 PM"),
        ("id,sys,dia,date,time\na,120,80,2024-03-01 00:00:00,14:05", "2024-03-01 14:05"),
        ("Subject No.,BP,Time (mm:ss)\na,120/80,01:30", 90),
        ("id,BP,timestamp (ms)\na,120/80,1709561130500", 1709561130.5),
        ("id,SBP [kPa],DBP [kPa],time\na,16,10.666,NA", None),
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, text, time):
    (path := tmp_path / "table.csv").write_text(text)
    (reading,) = read_readings(path)[1]
    assert (reading.sbp, reading.dbp) == pytest.approx((120, 80), abs=0.02)
    assert (reading.time, reading.problem) == (time, "")


@pytest.mark.parametrize(
    ("start", "cell", "expected_s"),
    [
        ("14:00:30.5", "14:05", 269.5),
        ("2024-03-01T14:00:00.000", "2:05 pm", 300),
        ("2024-03-01 14:00:00+01:00", "2024-03-01 14:05", 300),
        ("2024-03-01 14:00:00+01:00", "13:05:00Z", 300),
        ("23:58:00", "00:01:00", 180),
        ("14:00:10", "14:00", -10),
        ("2024-03-01T14:00:00.000", "02/03/2024 14:00", 86400),
        ("2024-03-01T14:00:00.000", "03/02/2024 14:00", 86400),
    ],
)
def test_a_clock_time_counts_from_the_start_of_its_record(start, cell, expected_s):
    assert seconds_after(start, cell, 30) == expected_s


def test_a_window_takes_the_nearest_reading_within_the_span(tmp_path, curate):
    write_ppg(tmp_path / "study", ["a", "b"])
    table = "id,time,sbp,dbp\na,20,120,80\na,40,130,80\nb,,140,90\nb,,150,90"
    facts, dataset = curate(table, "--label-span-s", 15)
    assert labelled(dataset) == {
        ("a", 120): [5, 10, 15, 20, 25],
        ("a", 130): [30, 35, 40, 45, 50],
        ("b", 145): list(range(0, 120, 5)),
    }
    assert (facts["readings_kept"], facts["dropped"]) == (4, {"no_reading": 14})
    changed = curate(table.replace("130", "131"), "--label-span-s", 15)[1]
    assert changed.fingerprint != dataset.fingerprint and ("a", 131) in labelled(changed)
    reordered = "\n".join(table.split("\n")[line] for line in (0, 4, 2, 3, 1)).replace(
        "a,", "a.hea,"
    )
    assert curate(reordered, "--label-span-s", 15)[1].fingerprint == dataset.fingerprint


def test_clock_times_are_placed_on_the_records_own_clock(tmp_path, curate):
    (tmp_path / "study").mkdir()
    ppg = simulated(fs_hz=50)["ppg"]
    rows = (f"09:{30 + n // 3000}:{n % 3000 / 50:05.2f},{x:.4f}" for n, x in enumerate(ppg))
    (tmp_path / "study" / "a.csv").write_text("\n".join(["time,ppg", *rows]))
    dataset = curate("id,time,bp\na,9:31,120/80", "--label-span-s", 5)[1]
    assert labelled(dataset) == {("a", 120): [55, 60]}


def test_unix_times_are_placed_on_a_record_that_has_them(tmp_path, curate):
    (tmp_path / "study").mkdir()
    ppg = simulated(fs_hz=50)["ppg"]
    rows = (f"{1709561000000 + 20 * n},{x:.4f}" for n, x in enumerate(ppg))
    (tmp_path / "study" / "a.csv").write_text("\n".join(["timestamp,ppg", *rows]))
    dataset = curate("id,time,bp\na,1709561060,120/80", "--label-span-s", 5)[1]
    assert labelled(dataset) == {("a", 120): [55, 60]}


def test_a_reading_never_goes_to_another_subjects_record_or_another_visit(tmp_path, curate):
    write_ppg(tmp_path / "study", ["ann/visit1", "ann/visit2", "bob/visit1"], minutes=0.2)
    facts, dataset = curate(
        "subject,file,bp\nann,visit1,120/80\nbob,visit1,130/80\nbob,visit2,150/80"
    )
    assert labelled(dataset).keys() == {("ann/visit1", 120), ("bob/visit1", 130)}
    assert "no record of that subject" in facts["readings_lost"][0]["reason"]
    facts, dataset = curate("subject,Session,bp\nann,1,120/80\nann,Visit 02,140/80")
    assert labelled(dataset).keys() == {("ann/visit1", 120), ("ann/visit2", 140)}
    facts, _ = curate("subject,date,bp\nann,2024-01-01,120/80\nann,2024-02-01,140/80\nbob,,130/80")
    assert [each["reason"][:35] for each in facts["readings_lost"]] == [
        "it belongs to one of several visits"
    ] * 2
    assert curate("ID,file,bp\n1,ann/visit1,120/80\n2,ann/visit2,140/80")[0]["subjects_guessed"]


def test_records_whose_names_show_no_order_follow_the_table(tmp_path, curate):
    write_ppg(tmp_path / "study", ["a/pre", "a/post"], minutes=0.2)
    rows = ["a,pre,120/80", "a,post,160/80"]
    datasets = [curate("\n".join(["subject,file,bp", *each]))[1] for each in (rows, rows[::-1])]
    assert [build_timeline(each).start_s.tolist() for each in datasets] == [[12, 0], [0, 12]]
    assert datasets[0].fingerprint != datasets[1].fingerprint


def test_every_reading_that_is_not_kept_is_named_with_its_reason(tmp_path, curate):
    write_ppg(tmp_path / "study", ["a", "unread"])
    write_signals(tmp_path / "study" / "flat", {"ppg": np.ones(5000)})
    rows = {
        "a,20,120/80": None,
        "a,60,/": "is missing",
        "a,60,80/120": "not a possible pressure",
        "a,60,high": "not a pair",
        "a,100,250/90": "sbp_range",
        "a,900,120/80": "outside its record of 120 s",
        "a,14:05,120/80": "no clock time",
        "a,soon,120/80": "neither seconds nor",
        "a,NA,120/80": "has no time",
        "nobody,20,120/80": "matches no record",
        "flat,20,120/80": "flat_ppg",
    }
    facts, _ = curate("\n".join(["record,time,bp", *rows]))
    assert (facts["readings_total"], facts["readings_kept"]) == (len(rows), 1)
    for line, (lost, why) in enumerate(
        zip(facts["readings_lost"], [*rows.values()][1:], strict=True), 3
    ):
        assert lost["reading"].startswith(f"line {line} ") and why in lost["reason"]
    assert [each["record"] for each in facts["skipped"]] == ["unread"]


def test_a_table_that_matches_nothing_is_refused_with_both_sets_of_names(tmp_path):
    write_ppg(tmp_path, ["rest_01"], minutes=0.2)
    (table := tmp_path / "cuff.csv").write_text("id,sbp,dbp\nAnna,120,80")
    flags = ("--from", tmp_path, "--labels", table)
    error = bpbench("curate", *flags, workspace=tmp_path / "w", exit_code=2).stderr
    assert "'Anna'" in error and "'rest_01'" in error and "'{subject}_*'" in error


def test_subjects_and_demographics_come_from_the_table(tmp_path, curate):
    write_ppg(tmp_path / "study", ["07/rest", "07/walk", "08/rest"], minutes=0.5)
    heading = "Participant,File,SBP,DBP,Age (years),Gender,Height (cm),Weight (kg)"
    facts, dataset = curate(
        f"{heading}\n7,rest,120,80,>89,F,200,80\n7,walk,140,80,,,,\n8,rest,110,70,/,1,,"
    )
    assert not facts["subjects_guessed"] and facts["readings_kept"] == 3
    assert [(r.subject, r.age_years, r.sex, r.bmi) for r in dataset.records] == [
        ("7", 89, "female", 20),
        ("7", 89, "female", 20),
        ("8", None, None, None),
    ]


def test_demographics_come_from_the_table_of_subjects_and_leave_the_fingerprint(tmp_path):
    write_signals(tmp_path / "source" / "a", simulated(minutes=0.5))
    flags = ("curate", "--from", tmp_path / "source", "--subjects-from", tmp_path / "who.csv")
    (tmp_path / "who.csv").write_text("record,subject\na,x")
    plain = bpbench_json(*flags, workspace=tmp_path)["fingerprint"]
    (tmp_path / "who.csv").write_text("record,subject,age,bmi\na,x,61,24.5")
    assert bpbench_json(*flags, workspace=tmp_path)["fingerprint"] == plain
    (record,) = open_dataset(Workspace(tmp_path)).records
    assert (record.age_years, record.bmi) == (61, 24.5)


def test_a_short_recording_is_filled_with_its_own_beats_and_its_copy_is_found(tmp_path, curate):
    (tmp_path / "study").mkdir()
    ppg = np.sin(2 * np.pi * 1.25 * np.arange(625) / 125)
    ppg += 0.4 * np.sin(2 * np.pi * 2.5 * np.arange(625) / 125)
    for name in "ab":
        np.savetxt(tmp_path / "study" / f"{name}.txt", ppg[:263])
    facts, dataset = curate("subject,sbp,dbp\na,120,80\nb,130,80", "--fs", 125)
    with dataset.shard(0).open() as shard:
        np.testing.assert_allclose(shard.signals(0, 1)[0, 0], ppg, atol=0.01)
    assert (facts["readings_kept"], facts["dropped"], dataset.info.filled_records) == (
        1,
        {"repeat": 1},
        1,
    )


def test_a_bare_sensors_hiss_is_no_fault_but_noise_alone_is(tmp_path, curate):
    ppg, noise = simulated()["ppg"], np.random.default_rng(0).normal(size=15000)
    write_signals(tmp_path / "study" / "hiss", {"ppg": ppg + 0.05 * np.ptp(ppg[:625]) * noise})
    write_signals(tmp_path / "study" / "noise", {"ppg": noise})
    dataset = curate("id,sbp,dbp\nhiss,120,80\nnoise,120,80")[1]
    assert [record.windows_kept for record in dataset.records] == [24, 0]


def test_mimic_bp_is_scored_by_its_own_segments_labels_and_split(tmp_path):
    write_mimic_bp(tmp_path / "copy", {"train": [1, 2], "val": [3], "test": [4, 5]})
    flags = ("--suite", "mimic-bp", "--from", tmp_path / "copy", "--model", "mean")
    (mean,) = (r for r in bpbench_json("run", *flags, workspace=tmp_path) if r["model"] == "mean")
    assert (mean["subjects"], mean["readings"], mean["scored_s"]) == (2, 6, 30)
    assert mean["sbp"]["md"] == pytest.approx(-3) and "1,519 of the source's" in mean["lacks"][0]
    assert open_dataset(Workspace(tmp_path)).signals == ("ecg", "ppg", "abp")


def test_a_part_of_mimic_bp_serves_and_a_lost_segment_is_named(tmp_path):
    write_mimic_bp(tmp_path / "copy", {"train": [1]}, kinds=("ppg", "labels"))
    ppg = np.load(path := tmp_path / "copy" / "ppg" / "p000001_ppg.npy")
    ppg[1] = 0
    np.save(path, ppg)
    facts = bpbench_json(
        "curate", "--db", "mimic-bp", "--from", tmp_path / "copy", workspace=tmp_path
    )
    assert (facts["inputs"], facts["readings_total"], facts["readings_kept"]) == (["ppg"], 3, 2)
    assert facts["readings_lost"][0]["reading"] == "train/p000001, segment 2"


def test_the_real_patient_of_mimic_bp_is_labelled_from_the_pressure(real_data, tmp_path):
    facts = bpbench_json(
        "curate", "--db", "mimic-bp", "--from", real_data / "mimic-bp", workspace=tmp_path
    )
    assert facts["windows_total"] == 180 and facts["windows_kept"] > 140
    assert open_dataset(Workspace(tmp_path)).subjects == ("p000188",)


def test_the_ppg_bp_suite_gives_the_published_error_of_the_mean(real_data, tmp_path):
    flags = ("--suite", "ppg-bp", "--from", real_data / "ppg-bp" / "ppg-bp.zip", "--model", "mean")
    rows = {row["model"]: row for row in bpbench_json("run", *flags, workspace=tmp_path)}
    mean = rows["mean"]
    assert (mean["readings"], mean["subjects"], mean["folds"]) == (619, 218, 5)
    assert [round(mean[target]["mae"], 2) for target in ("sbp", "dbp")] == [16.38, 8.84]
    assert rows["demographics"]["sbp"]["mae"] == pytest.approx(13.9, abs=0.05)
    assert "23_3 and 24_1" in mean["remarks"][0]
