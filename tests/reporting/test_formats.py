import csv
import io
import re

import pytest
from markdown_it import MarkdownIt
from pytest import approx
from rich.cells import cell_len

from bpbench.leaderboard.board import build_boards
from bpbench.reporting.cells import number, share
from bpbench.reporting.formats import render
from bpbench.splitting.protocols import SplitSettings
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset

NAMES = ["<b>x</b>", "=1+1", "a_b%", "p|q\x1b[31m\n", "血圧" * 30, "kamanditya2024-conv-rr"]


@pytest.fixture(scope="module")
def boards(tmp_path_factory):
    root = tmp_path_factory.mktemp("formats")
    dataset = write_table_dataset(root, cohort(12, 30), subjects_guessed=True)
    runs = []
    for seed in (0, 1):
        settings = SplitSettings("random", seed)
        runs += store_runs(dataset, "mean", None, settings)
        for place, name in enumerate(NAMES):
            costs = {"parameters": 12_345_678, "train_s": 754.0, "estimate_ms": 1.25}
            marks = {"fidelity": "outline", "cut_short": place == 5}
            runs += store_runs(dataset, name, 0, settings, bias=1 + 4**place / 8, **costs, **marks)
    return build_boards(dataset.workspace, runs)


def written(name, boards):
    return render(name, None, boards, (), NAMES[:1])


@pytest.mark.parametrize("name", ["table", "md", "latex"])
def test_every_document_gives_the_caveats_and_the_costs(boards, name):
    text = " ".join(written(name, boards).split())
    for caveat in ("protocol leaks:", "data is simulated:", "subjects are a guess,"):
        assert text.count(caveat) == 3, "once for each seed, and once for their summary"
    costs = ("outline", "12,345,678", "13 min", "1.25", "1708-2014")
    for words in ("cut short", *(() if name == "latex" else costs)):
        assert words in text
    assert "validated" not in text.lower()
    assert "\x1b" not in text


def test_the_table_fits_80_columns_and_cuts_no_name(boards):
    text = written("table", boards)
    assert max(map(cell_len, text.splitlines())) <= 80
    for name in (*NAMES[:3], r"p|q\x1b[31m\n", NAMES[4], NAMES[5]):
        assert name in text.replace("\n", "")


def test_the_csv_has_a_line_per_row_and_no_formula(boards):
    rows = list(csv.DictReader(io.StringIO(written("csv", boards))))
    assert len(rows) == 14
    assert [row["model"] for row in rows[:3]] == ["<b>x</b>", "'=1+1", "a_b%"]
    assert {row[flag] for row in rows for flag in ("leaks", "simulated", "subjects_guessed")} == {
        "true"
    }
    assert float(rows[1]["sbp_mae"]) == approx(1.5)
    assert float(rows[0]["sbp_vs_baseline_mae"]) < 0


def test_markdown_renders_names_as_text_in_whole_rows(boards):
    html = MarkdownIt().enable("table").render(written("md", boards))
    cells = re.findall(r"<td[^>]*>(.*?)</td>", html)
    assert cells[1:56:14] == ["&lt;b&gt;x&lt;/b&gt;", "=1+1", "a_b%", r"p|q\x1b[31m\n"]


def test_latex_has_whole_rows_and_no_bare_special(boards):
    body = written("latex", boards[:1])
    assert r"a\_b\%" in body
    assert body.count("{") == body.count("}")
    rows = [line for line in body.splitlines() if line.endswith(r"\\")]
    assert [row.count(" & ") for row in rows] == [4] * 8
    assert not re.search(r"(?<!\\)[%_#]|[<>|]", "".join(rows))


def test_rounding_never_flatters():
    assert [share(value) for value in (1, 0.99999, 0.29)] == ["100%", "99.9%", "29.0%"]
    assert number(-0.001, 2, signed=True) == "0.00"
