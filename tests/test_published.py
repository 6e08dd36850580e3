"""The published boards are what their results file gives, and the README quotes them truly."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.uci130.publish import add_runs
from bpbench.errors import BpbenchError
from bpbench.exchange.results import open_results
from bpbench.experiment.suite import load_suite
from bpbench.leaderboard.board import build_boards
from bpbench.leaderboard.merge_results import merged_runs
from bpbench.models.registry import load_registry
from bpbench.reporting.plots.leak_chart import find_leaks, leak_figure
from bpbench.storage.workspace import Workspace
from tests.support.cli import bpbench, bpbench_json
from tests.support.suites import write_suite

ROOT = Path(__file__).parents[1]
SUITE = ("--suite", ROOT / "benchmarks/uci130/suite.yaml")
RESULTS = ("--results", ROOT / "benchmarks/uci130/official.zip")
BOARDS = (ROOT / "docs/boards.md").read_text("utf-8")
RESULTS_PAGE = (ROOT / "docs/results.md").read_text("utf-8")
TABLE = re.compile(r"(?:^\|.*\n)+", re.M)
UNSEEN = ("subject", "calibrated")


def sbp_errors(protocol):
    board = BOARDS.partition(f"v1: protocol {protocol}")[2].partition("\n### ")[0]
    return dict(re.findall(r"^\| \d+ \| ([\w-]+)[^|]*\| ([^|]*) \|", board, re.M))


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [*UNSEEN, "random"])
def test_the_page_holds_the_tables_that_the_file_gives(tmp_path, protocol):
    # With --suite, the file is refused unless it is of the suite as it now stands.
    flags = (*SUITE, *RESULTS, "--protocol", protocol, "--format", "md")
    printed = bpbench("leaderboard", *flags, workspace=tmp_path).stdout
    tables = TABLE.findall(printed)
    assert tables
    assert all(f"\n\n{table}\n" in BOARDS for table in tables)


def test_every_model_has_a_ranked_row_or_is_listed_as_not_run():
    assert "†" not in BOARDS
    section = RESULTS_PAGE.partition("## Not run")[2]
    not_run = re.findall(r"`([\w-]+)` \|", section)
    for entry in load_registry().entries:
        for protocol in {*UNSEEN} & {*entry.protocols}:
            assert (entry.name in sbp_errors(protocol)) != (entry.name in not_run), entry.name


def test_the_readmes_table_quotes_the_boards():
    readme = (ROOT / "README.md").read_text("utf-8")
    quoted = re.findall(r"^\| `([\w-]+)`[^|]*\|([^|]*)\|([^|]*)\|$", readme, re.M)
    assert quoted
    for model, *cells in quoted:
        assert [cell.strip() for cell in cells] == [sbp_errors(p).get(model, "") for p in UNSEEN]


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
def test_the_words_count_the_models_that_each_board_ranks(page):
    trained = {entry.name for entry in load_registry().entries if entry.uses_budget}
    counts = re.findall(r"(\d+)\smodels", (ROOT / page).read_text("utf-8"))
    assert counts == [str(len(trained & sbp_errors(protocol).keys())) for protocol in UNSEEN]


def test_the_table_of_papers_quotes_its_results_file():
    papers = json.loads((ROOT / "benchmarks/core-papers/results.json").read_text("utf-8"))
    page = RESULTS_PAGE.partition("## The papers reproduced")[2]
    table = TABLE.search(page)[0].splitlines()
    rows = ([cell.strip(" `") for cell in line.split("|")[2:-1]] for line in table)
    quoted = {name: cells for name, _, *cells in zip(*rows, strict=True)}
    leaking = ("mae", "mean_mae", "subject_mean_mae", "nearest_label_mae")
    figures = [*(("random", key) for key in leaking), ("subject", "mae"), ("subject", "mean_mae")]
    assert quoted == {
        name: [
            "{sbp:.1f} / {dbp:.1f}".format(**paper["reported"]),
            *(f"{paper[p]['sbp'][key]:.1f} / {paper[p]['dbp'][key]:.1f}" for p, key in figures),
            str(paper["subject"]["subjects"]),
        ]
        for name, paper in papers.items()
    }


def test_the_cuff_table_quotes_its_results_file(tmp_path):
    flags = ("--suite", "ppg-bp", "--results", ROOT / "benchmarks/ppg-bp/official.zip")
    rows = bpbench_json("leaderboard", *flags, workspace=tmp_path)
    page = RESULTS_PAGE.partition("## People measured")[2]
    quoted = re.findall(r"^\| `([\w-]+)`[^|]*\| ([\d.]+ / [\d.]+) \|", page, re.M)
    assert dict(quoted) == {
        row["model"]: f"{row['sbp']['mae']:.2f} / {row['dbp']['mae']:.2f}" for row in rows
    }
    compared = [row["sbp"]["vs_baseline"] for row in rows]
    assert {each["model"] for each in compared} == {"demographics [official]"}
    assert {"tied"} <= {each["corrected"] for each in compared} <= {"tied", "worse", None}


def test_the_leak_charts_legend_fits_when_the_runs_come_from_a_file(tmp_path):
    (results,) = open_results([RESULTS[1]])
    results = replace(results, runs=[run for run in results.runs if not run.budget])
    with merged_runs(Workspace(tmp_path), [], [results]) as (workspace, runs):
        (leak,) = find_leaks(build_boards(workspace, runs))
    with leak_figure(leak) as figure:
        figure.draw_without_rendering()
        assert figure.legends[0].get_window_extent().x1 <= figure.bbox.x1


@pytest.mark.slow
def test_a_copy_with_longer_records_meets_the_published_runs(real_data, tmp_path):
    bpbench("curate", *SUITE, "--from", real_data / "uci", workspace=tmp_path)
    bpbench("evaluate", *SUITE, "--model", "mean", workspace=tmp_path)
    flags = (*SUITE, *RESULTS, "--model", "kamanditya2024")
    met = {row["model"]: row for row in bpbench_json("leaderboard", *flags, workspace=tmp_path)}
    assert (met["mean"]["results"], met["kamanditya2024"]["results"]) == (None, "official")
    assert met["mean"]["windows"] == met["kamanditya2024"]["windows"] > 100


def test_publishing_keeps_the_runs_of_other_workspaces_unless_out_of_date(
    curated, tmp_path, monkeypatch
):
    sides = {"train": ["sim001", "sim002"], "validation": ["sim003"], "test": ["sim004"]}
    suite = write_suite(tmp_path / "ward.yaml", db="local", split=sides)
    published = tmp_path / "published.zip"

    def publish(protocol):
        work = tmp_path / protocol
        bpbench("curate", "--suite", suite, "--from", curated.parent / "records", workspace=work)
        flags = ("--suite", suite, "--protocol", protocol, "--model", "mean")
        bpbench("evaluate", *flags, workspace=work)
        boards = add_runs(Workspace(work), load_suite(str(suite)), published)
        return {
            b.sample.protocol: [(r.label, r.scores.stats["sbp"].mae) for r in b.rows]
            for b in boards
        }

    first, second = publish("subject"), publish("random")
    assert list(second) == ["subject", "random"]
    assert second["subject"] == first["subject"] != []

    before = published.read_bytes()
    monkeypatch.setattr("bpbench.evaluation.jobs.EVALUATION_VERSION", 0)
    with pytest.raises(BpbenchError, match="of other data or code"):
        publish("random")
    assert published.read_bytes() == before
