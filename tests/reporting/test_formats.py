import csv
import io
import re
import shutil
import subprocess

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
    text = " ".join(written(name, boards).partition("% Methods")[0].split())
    for caveat in ("protocol leaks:", "data is simulated:", "subjects are a guess,"):
        assert text.count(caveat) == 3, "once for each seed, and once for their summary"
    costs = ("outline", "12,345,678", "13 min", "1.25", "1708-2014")
    for words in ("stopped the training early", *(() if name == "latex" else costs)):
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
    assert cells[1:72:18] == ["&lt;b&gt;x&lt;/b&gt;", "=1+1", "a_b%", r"p|q\x1b[31m\n"]


def test_latex_has_whole_rows_and_no_bare_special(boards):
    body = written("latex", boards[:1])
    assert r"a\_b\%" in body
    assert body.count("{") == body.count("}")
    rows = [line for line in body.splitlines() if line.endswith(r"\\")]
    assert [row.count(" & ") for row in rows] == [7] * 8
    assert not re.search(r"(?<!\\)[%_#]|[<>|]", "".join(rows))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["onecolumn", "twocolumn"])
def test_latex_compiles_with_labels_and_nothing_overflows(tmp_path, layout):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not on the PATH")
    dataset = write_table_dataset(tmp_path, cohort(12, 20), name="ward_a")
    settings = SplitSettings("calibrated", folds=2)
    runs = store_runs(dataset, "mean", None, settings, undertrained=True)
    for place, name in enumerate(
        [*NAMES[:4], r"[\input] {#~^&$", *(f"net-{n}" for n in range(40))]
    ):
        runs += store_runs(dataset, name, 0, settings, bias=-place, calibration="offset")
    boards = build_boards(dataset.workspace, runs, brief=True)
    narrow = render("latex", None, boards, (), (), ["model", "sbp", "dbp_mae", "bhs"])
    assert r"\begin{table*}" not in narrow
    tables = render("latex", None, boards, (), ()) + "\n" + narrow.replace("{tab:", "{narrow:")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass[{layout}]{{article}}\usepackage{{booktabs,tabularx}}"
        f"\\begin{{document}}Text.\n{tables}\n\\end{{document}}",
        "utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0 and not re.search("Overfull|too large", done.stdout), done.stdout
    labels = re.findall(r"\\newlabel{(.*?)}", (tmp_path / "paper.aux").read_text())
    assert labels[:2] == ["tab:ward-a-calibrated", "tab:ward-a-calibrated:2"]
    assert len(set(labels)) == len(labels)


def test_the_two_mean_errors_say_how_they_are_weighted(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(10, 10) | {"s00/r0": ("s00", 910)})
    runs = store_runs(dataset, "net", 0, SplitSettings(folds=2), bias=10, knows="s00")
    boards = build_boards(dataset.workspace, runs)
    text = render("table", None, boards, (), ["net"])
    pattern = r"^Over (subjects|windows)$.*?Mean error ± SD +(\S+)"
    assert re.findall(pattern, text, re.M | re.S) == [("subjects", "+9.0"), ("windows", "+0.9")]
    assert re.search("Standards, judged over subjects.*SBP mean error 9.00", text, re.S)
    assert "& +9.0 $" in render("latex", None, boards, (), ())
    (row,) = csv.DictReader(io.StringIO(render("csv", None, boards, (), ())))
    first_mae = next(name for name in row if name.startswith("sbp_"))
    assert (first_mae, float(row[first_mae])) == (f"sbp_{row['ranked_by']}", approx(9))


def test_rounding_never_flatters():
    assert [share(value) for value in (1, 0.99999, 0.29)] == ["100%", "99.9%", "29.0%"]
    assert number(-0.001, 2, signed=True) == "0.00"
