"""Each built-in suite from end to end, on a loopback server or on files in its layout."""

import csv
import io
import shutil

import numpy as np
import pytest

from bpbench import open_dataset
from tests.support import suites
from tests.support.cli import bpbench, bpbench_json
from tests.support.server import serve
from tests.support.slurm import needs_slurm
from tests.support.workspaces import finished_files, scores


@pytest.fixture(scope="module")
def mimic3(tmp_path_factory):
    root = tmp_path_factory.mktemp("mimic3")
    return root, suites.mimic3_copy(root)


@pytest.fixture
def linear(own_registry):
    return "--registry", own_registry, "--model", "linear"


def sides(suite, work, *flags):
    return bpbench_json("split", "--suite", suite, *flags, workspace=work)["subjects"]


def table(*flags, work):
    return list(csv.DictReader(io.StringIO(bpbench("export", *flags, workspace=work).stdout)))


def test_mimic3_small_runs_resumes_and_is_the_same_from_a_copy(mimic3, tmp_path, linear, fits):
    root, expected = mimic3
    run = ("run", "--suite", "mimic3-small", *linear)
    with serve(root) as server:
        rows = bpbench_json(*run, "--mirror", server.url, workspace=tmp_path / "a")
        files = finished_files(tmp_path / "a")
        again = bpbench(*run, "--mirror", server.url, workspace=tmp_path / "a").stdout
    assert finished_files(tmp_path / "a") == files and fits() == ["1 quick"]
    assert "suite mimic3-small v2: protocol subject" in again and "lacks 192 of" in again
    assert {(row["suite"], row["suite_version"], row["protocol"]) for row in rows} == {
        ("mimic3-small", 2, "subject"),
        ("mimic3-small", 2, "calibrated"),
    }
    assert sides("mimic3-small", tmp_path / "a") == expected
    assert scores(bpbench_json(*run, "--from", root, workspace=tmp_path / "b")) == scores(rows)
    first = bpbench_json("leaderboard", "--suite", "mimic3-small", workspace=tmp_path / "a")
    assert first == [row for row in rows if row["protocol"] == "subject"]
    dataset = open_dataset(workspace=tmp_path / "a")
    assert dataset.split(suite="mimic3-small").fingerprint == first[0]["split"]


def test_a_workspace_of_version_1_is_still_found_by_the_suites_bare_name(mimic3, tmp_path):
    flags = ("--from", mimic3[0], "--model", "mean", "--protocol", "subject")
    rows = bpbench_json("run", "--suite", "mimic3-small-v1", *flags, workspace=tmp_path)
    bare = ("--suite", "mimic3-small")
    assert bpbench_json("leaderboard", *bare, workspace=tmp_path) == rows
    assert "Using mimic3-small-v1" in bpbench("split", *bare, workspace=tmp_path).stderr
    bpbench("run", *bare, *flags, workspace=tmp_path)
    assert bpbench_json("leaderboard", *bare, workspace=tmp_path)[0]["suite_version"] == 2


def test_a_side_is_the_same_in_both_suites_whoever_is_missing(mimic3, tmp_path):
    root, expected = mimic3
    copy = shutil.copytree(root, tmp_path / "copy")
    for subject in (expected["train"][0], expected["test"][0]):
        shutil.rmtree(copy / "p00" / subject)
    ledger = bpbench_json("curate", "--suite", "mimic3", "--from", copy, workspace=tmp_path)
    assert "lacks 2 of the entries in its own RECORDS" in ledger["lacks"][0]
    assert "lacks 10,093 of the source's 10,099 subjects" in ledger["lacks"][1]
    left = expected | {side: expected[side][1:] for side in ("train", "test")}
    assert (
        sides("mimic3", tmp_path) == sides("mimic3", tmp_path, "--protocol", "calibrated") == left
    )
    bpbench("split", "--suite", "mimic3", "--output", tmp_path / "s.json", workspace=tmp_path)
    by_file = bpbench_json("split", "--split", tmp_path / "s.json", workspace=tmp_path)
    assert by_file["subjects"] == left != bpbench_json("split", workspace=tmp_path)["subjects"]

    shutil.rmtree(copy / "p00" / expected["validation"][0])
    flags = ("--suite", "mimic3", "--from", copy, "--model", "mean")
    assert "in the validation set" in bpbench("run", *flags, workspace=tmp_path, exit_code=2).stderr


def test_a_server_and_a_copy_give_the_same_first_subjects(mimic3, tmp_path):
    suite = suites.write_suite(tmp_path / "few.yaml", db="mimic3", subjects=3, hours=1)
    with serve(mimic3[0]) as server:
        bpbench("fetch", "--suite", suite, "--mirror", server.url, workspace=tmp_path / "a")
    fetched = bpbench_json("curate", "--suite", suite, workspace=tmp_path / "a")
    copied = bpbench_json("curate", "--suite", suite, "--from", mimic3[0], workspace=tmp_path / "b")
    assert fetched["fingerprint"] == copied["fingerprint"]
    assert (copied["subjects"], copied["lacks"]) == (3, [])
    error = bpbench(
        "split", "--suite", "mimic3", "--dataset", "few-v1", workspace=tmp_path / "a", exit_code=2
    )
    assert "was not made for the suite" in error.stderr


def test_vitaldb_breaks_down_by_age_and_sex_and_tests_mimic3s_models(
    mimic3, tmp_path, linear, fits
):
    suites.vitaldb_copy(tmp_path / "server")
    run = ("run", "--protocol", "subject", *linear, "--suite")
    with serve(tmp_path / "server") as server:
        alone = bpbench(*run, "vitaldb", "--mirror", server.url, workspace=tmp_path)
        assert not server.requested("*0005.vital")
        assert "run --suite mimic3-v2" in alone.stderr and "MAE by sex" in alone.stdout
        bpbench(*run, "mimic3", "--from", mimic3[0], workspace=tmp_path)
        rows = bpbench_json(*run, "vitaldb", "--mirror", server.url, workspace=tmp_path)
    across, own = (row for row in rows if row["model"] == "linear")
    assert (across["dataset"], across["test_dataset"]) == ("mimic3-v2", "vitaldb-v2")
    assert (across["suite"], across["subjects"], own["subjects"]) == ("vitaldb", 4, 2)
    assert len(fits()) == 2
    groups = [(g["by"], g["name"]) for g in own["breakdowns"] if g["by"] in ("age", "sex")]
    assert groups == [("age", "40–60"), ("age", "75+"), ("sex", "female"), ("sex", "male")]


def test_both_vitaldb_suites_take_each_patients_longest_case_and_fetch_it_once(tmp_path):
    copy = tmp_path / "server"
    suites.vitaldb_copy(copy)
    table = copy / "clinical_data.csv"
    first_patient = table.read_text().splitlines()[1].split(",")[1]
    (copy / "vital_files/0005.vital").rename(copy / "vital_files/0006.vital")
    table.write_text(f"{table.read_text()}6,{first_patient},0,125,30,M,Left radial\n")
    with serve(copy) as server:
        for suite in ("vitaldb", "vitaldb-ppg"):
            flags = ("curate", "--suite", suite)
            made = bpbench_json(*flags, "--fetch", "--mirror", server.url, workspace=tmp_path / "a")
            copied = bpbench_json(*flags, "--from", copy, workspace=tmp_path / "b")
            assert (made["fingerprint"], made["records"]) == (copied["fingerprint"], 4)
        assert not server.requested("*0001.vital")
        assert (
            server.sent_bytes("*0006.vital")
            < 1.1 * (copy / "vital_files/0006.vital").stat().st_size
        )
    assert made["inputs"] == ["ppg"]


def test_uci_follows_its_published_parts_and_shows_the_reported_figures(tmp_path, linear):
    suites.uci_copy(tmp_path / "copy")
    run = ("run", "--suite", "uci", "--from", tmp_path / "copy", *linear)
    rows = bpbench_json(*run, workspace=tmp_path / "a")
    baselines = {"mean", "hold", "hold-shrunk", "pat", "heart-rate"}
    assert {row["model"] for row in rows} <= {"linear", *baselines}
    assert [bool(row["reported"]) for row in rows] == [r["protocol"] == "subject" for r in rows]
    parts = {
        (row["record"][:6], row["part"]) for row in table("--suite", "uci", work=tmp_path / "a")
    }
    sides = {"Part_1": "train", "Part_2": "train", "Part_3": "validation", "Part_4": "test"}
    assert parts == set(sides.items())
    for name in ("table", "md", "latex"):
        text = bpbench("leaderboard", "--suite", "uci", "--format", name, workspace=tmp_path / "a")
        assert "As reported by others" in text.stdout and "16.59" in text.stdout


def test_uci_never_trains_on_a_test_subject_and_says_what_it_lacks(tmp_path):
    suites.uci_copy(tmp_path / "copy", parts=(1, 2, 4))
    lines = (tmp_path / "copy/Part_4/1.csv").read_text().split()
    (tmp_path / "copy/Part_1/900.csv").write_text(
        "\n".join(",".join(line.split(",")[:5000]) for line in lines)
    )
    flags = ("--suite", "uci", "--from", tmp_path / "copy", "--model", "mean")
    row = bpbench_json("run", *flags, workspace=tmp_path)[0]
    assert "lacks Part_3" in row["lacks"][0] and "With no Part_3" in row["remarks"][1]
    parts = {row["record"]: row["part"] for row in table("--suite", "uci", work=tmp_path)}
    assert parts["Part_1/900"] == "unused" and "leaves out 1 of" in row["remarks"][0]
    assert list(parts.values()).count("validation") == 1


def labels(subset):
    segments = (
        suites.pulsedb_segment(n, at) for n, own in suites.PULSEDB[subset].items() for at in own
    )
    return np.array([[each["SegSBP"], each["SegDBP"]] for each in segments])


def test_pulsedb_scores_every_official_segment_against_its_own_label(tmp_path, own_registry):
    suites.pulsedb_subsets(tmp_path / "copy/Subset_Files")
    flags = ("--suite", "pulsedb", "--from", tmp_path / "copy", "--registry", own_registry)
    rows = bpbench_json("run", *flags, "--model", "pat", workspace=tmp_path)
    ledger = bpbench_json("curate", *flags[:4], workspace=tmp_path)
    assert (ledger["windows_kept"], ledger["dropped"]) == (2 * 20, {})
    for protocol, subset in {"subject": "CalFree_Test", "random": "CalBased_Test"}.items():
        split = ("--suite", "pulsedb", "--protocol", protocol)
        windows = table(*split, work=tmp_path)
        assert {w["record"].split("/")[0] for w in windows if w["part"] == "test"} == {
            f"{subset}_Subset"
        }
        trained = [w for w in windows if w["part"] in ("train", "validation")]
        assert [float(w["sbp"]) for w in trained[::2]] == labels("Train")[:, 0].tolist()
        mean = np.mean([float(w["sbp"]) for w in trained if w["part"] == "train"])
        row = next(r for r in rows if (r["model"], r["protocol"]) == ("mean", protocol))
        assert (row["windows"], row["scored_s"]) == (len(labels(subset)), 10)
        assert row["sbp"]["mae"] == pytest.approx(np.abs(labels(subset)[:, 0] - mean).mean())
        assert row["reported"] and {"age", "sex"} <= {group["by"] for group in row["breakdowns"]}

    segments = table("--suite", "pulsedb", "--what", "segments", "--seconds", 10, work=tmp_path)
    assert {float(s["sbp"]) for s in segments if s["sbp"]} == set(labels("Train")[:, 0])
    tested = [w for w in table("--suite", "pulsedb", work=tmp_path) if w["part"] == "test"]
    answers = [
        f"{w['window_id']},{float(w['sbp']) + 3 + (-1) ** n},60" for n, w in enumerate(tested)
    ]
    text = "\n".join(["window_id,sbp_pred,dbp_pred", *answers])
    row = bpbench_json("score", "-", "--name", "x", *split[:2], input=text, workspace=tmp_path)
    assert (row["windows"], row["sbp"]["mae"], row["sbp"]["sd"]) == (5, 3, 0)


def test_pulsedbs_lists_give_the_dataset_that_its_subset_files_give(tmp_path):
    suites.pulsedb_subsets(tmp_path / "subsets")
    suites.pulsedb_lists(tmp_path / "lists")

    def curated(name):
        flags = ("--suite", "pulsedb", "--from", tmp_path / name)
        return bpbench_json("curate", *flags, workspace=tmp_path / f"work-{name}")

    assert curated("subsets")["fingerprint"] == curated("lists")["fingerprint"]
    (tmp_path / "lists/PulseDB_Vital/p000004.mat").unlink()
    (tmp_path / "lists/Info_Files/CalBased_Test_Info.mat").unlink()
    ledger = curated("lists")
    assert [each["record"] for each in ledger["skipped"]] == ["CalFree_Test_Subset/p000004_1"]
    assert "CalBased_Test_Subset" in ledger["lacks"][0] and "2,781 of" in ledger["lacks"][1]
    flags = ("--suite", "pulsedb", "--from", tmp_path / "lists", "--model", "mean")
    done = bpbench("run", *flags, workspace=tmp_path / "work-lists")
    assert "3 test segments of 1 subject" in done.stdout
    assert "the random protocol on pulsedb-v1 is left out" in done.stderr


@pytest.mark.slow
@needs_slurm
def test_a_suite_runs_on_slurm_as_it_does_here(mimic3, tmp_path):
    names = [subjects[0] for subjects in mimic3[1].values()]
    suite = suites.write_suite(tmp_path / "s.yaml", db="mimic3", records=names, hours=0.02)
    run = ("run", "--suite", suite, "--from", mimic3[0], "--model", "mean")
    there = bpbench_json(*run, "--executor", "slurm", workspace=tmp_path / "a", process=True)
    assert scores(there) == scores(bpbench_json(*run, workspace=tmp_path / "b"))
