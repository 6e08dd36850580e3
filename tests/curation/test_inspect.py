import re

import numpy as np
import pytest

from bpbench.curation.summary import count_jumps, summarise
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import curate_signals, simulated


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    flushed, shifted = simulated(1), simulated(2, 6)
    flushed["abp"][50 * 125 : 52 * 125] = 300
    shifted["ppg"][22500:] = shifted["ppg"][22460:-40].copy()
    records = {"a/flushed": flushed, "<b>/shifted": shifted}
    return curate_signals(tmp_path_factory.mktemp("inspect"), records)


def test_a_shift_between_channels_shows_as_one_jump(dataset):
    shifted, steady = summarise(dataset).timings
    assert (shifted.pat_jumps, steady.pat_jumps) == (1, 0)
    assert shifted.pat_spread_s == pytest.approx(0.32, abs=0.06)
    assert count_jumps(np.array([0.3] * 10 + [0.9] + [0.3] * 10)) == 0


@pytest.mark.slow
def test_the_page_needs_no_other_file_and_keeps_names_as_text(dataset, tmp_path):
    facts = bpbench_json(
        "inspect", "--output", tmp_path / "p.html", workspace=dataset.workspace.root
    )
    page = (tmp_path / "p.html").read_text(encoding="utf-8")
    assert facts["kept"]["sbp"]["sd"] == pytest.approx(dataset.windows().labels[:, 0].std(), 1e-3)
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.count("<img") == 4 + len(facts["dropped"])
    assert "From records found to records kept" in page and "<td>flush</td>" in page
    assert "&lt;b&gt;/shifted" in page and "<b>/" not in page


def test_one_place_is_explained(dataset, tmp_path):
    root = dataset.workspace.root
    done = bpbench("inspect", "flushed", "--at", 51, "--output", tmp_path / "p.png", workspace=root)
    assert "dropped as flush" in done.stdout and "abp_high is 300" in done.stdout
    assert (tmp_path / "p.png").stat().st_size > 10_000
    assert bpbench_json("inspect", "a/flushed@20", workspace=root)["kept"] is True
    path = root.parent / "source" / "a" / "flushed"
    assert bpbench_json("inspect", path, "--at", 54, workspace=tmp_path)["reason"] == "flush"


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["a/flushd", "--at", "5"], "a/flushed"), (["flushed", "--at", "500"], "0 to 120 s")],
)
def test_a_wrong_place_is_refused(dataset, flags, message):
    assert (
        message in bpbench("inspect", *flags, workspace=dataset.workspace.root, exit_code=2).stderr
    )


def test_a_limit_that_no_recipe_can_change_is_not_named_as_a_key(tmp_path):
    signals = simulated(1, 1)
    signals["ppg"][1250:1875] = np.nan
    root = curate_signals(tmp_path, {"r": signals}).workspace.root
    said = bpbench("inspect", "r", "--at", 10, workspace=root).stdout
    assert "ppg_missing is 1; every recipe requires at most 0" in said
    assert "max_missing" not in said and "min_beats" not in said
    failed = bpbench_json("inspect", "r", "--at", 10, workspace=root)["failed"]
    assert failed[0]["check"] == "max_missing"
