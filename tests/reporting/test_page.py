import re
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from bpbench.leaderboard.board import build_boards
from bpbench.models.registry import load_registry
from bpbench.reporting.board_page import format_page
from bpbench.reporting.plots.chart import Axis, Chart, Dots, Line
from bpbench.reporting.plots.figure_files import write_figures
from bpbench.reporting.plots.leak_chart import find_leaks, leak_figure, skills
from bpbench.reporting.plots.model_plots import row_panels, trend
from bpbench.reporting.plots.row_charts import difference_charts, short_label
from bpbench.reporting.plots.svg import chart_svg
from bpbench.splitting.protocols import SplitSettings
from tests.support.browser import evaluate_in_page
from tests.support.runs import store_runs
from tests.support.tables import cohort, write_table_dataset

pytestmark = pytest.mark.slow

MARKUP = "<b>x</b> $^$"
ENTRY = {"citation": "Author 2020", "reported": {"sbp": {"mae": 4.41}}}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    facts = {"db": "challenge2015", "simulated": False, "subjects_guessed": True}
    return write_table_dataset(tmp_path_factory.mktemp("page"), cohort(50, 30), **facts)


@pytest.fixture(scope="module")
def boards(dataset):
    runs = store_runs(dataset, "mean", None)
    runs += store_runs(dataset, "net", 0, bias=100, parameters=900, entry=ENTRY)
    runs += store_runs(dataset, MARKUP, 0, bias=2, parameters=10_000)
    runs += store_runs(dataset, "mean", None, SplitSettings("random"))
    runs += store_runs(dataset, "net", 0, SplitSettings("random"), bias=3)
    return build_boards(dataset.workspace, runs)


@pytest.fixture(scope="module")
def page(dataset, boards):
    return format_page(dataset.workspace, boards, ())


def test_the_page_needs_no_network(page):
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^#][^"]*)"', page)} == {"data:"}
    assert not re.search(r"url\(|@import", page)


def test_a_row_can_be_traced(page, boards):
    run = boards[0].rows[0].run
    numpy = f"numpy {run.provenance['versions']['numpy']}"
    for fact in (run.fingerprint, run.split, run.dataset.fingerprint, "name standard", numpy):
        assert fact in page
    assert re.search("As reported.*MAE SBP 4.41 mmHg, on the paper", page)
    assert "validated" not in page.lower()


def test_the_page_ends_with_methods_and_citations(page):
    end = page[page.index('id="methods"') :]
    for words in ("split by subject", "protocol leaks", "a guess", "Author 2020", "Clifford"):
        assert words in end


def test_in_a_browser_the_page_sorts_opens_and_shows_its_plots(page, tmp_path):
    script = """
        const table = document.querySelector("table.board");
        const names = () => [...table.querySelectorAll("td.model")].map((cell) => cell.textContent);
        const click = (text) => {
            const buttons = [...table.querySelectorAll("th button")];
            buttons.find((button) => button.textContent.startsWith(text)).click();
            return names();
        };
        const orders = [names(), click("Params"), click("SBP MAE"), click("SBP MAE")];
        table.querySelector("a").click();
        return {
            orders,
            opened: document.querySelector(".models details[open] summary").textContent,
            markup: document.querySelectorAll("b").length,
            plots: [...document.querySelectorAll(".models details[open] .chart")].filter(
                (chart) => chart.querySelector("svg").getBBox().width > 0
            ).length,
            fits: table.parentElement.scrollWidth <= table.parentElement.clientWidth,
        };
    """
    best_first = [MARKUP, "mean", "net"]
    assert evaluate_in_page(page, script, tmp_path) == {
        "orders": [best_first, ["net", MARKUP, "mean"], best_first, best_first[::-1]],
        "opened": "net",
        "markup": 0,
        "plots": 15,
        "fits": True,
    }


def test_the_page_does_not_grow_with_the_windows(tmp_path):
    sizes = []
    for windows in (1, 1500, 100_000):
        dataset = write_table_dataset(tmp_path / str(windows), cohort(5, windows))
        boards = build_boards(dataset.workspace, store_runs(dataset, "net", 5))
        sizes.append(len(format_page(dataset.workspace, boards, ())))
    assert max(sizes) < 60_000


def test_the_leak_chart_shows_skill_against_each_boards_own_training_mean(boards):
    (leak,) = find_leaks(boards)
    ((shuffled, unseen),) = leak.pairs
    for board, row, mae in ((leak.random, shuffled, 3), (leak.subject, unseen, 100)):
        ((skill, *ends),) = skills(board, [row], "sbp")
        assert skill == approx(1 - mae / board.best_naive.scores.stats["sbp"].subject_mae)
        assert min(ends) < skill < max(ends)
    with leak_figure(leak) as figure:
        labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
        assert labels == ["net", "1 other model"]
        assert "subjects are a guess" in " ".join(figure.texts[-1].get_text().split())


def test_the_page_opens_with_the_finding_and_charts_the_paired_differences(page, boards):
    assert (
        page.index("beats the best baseline, mean, by") < page.index("<svg") < page.index("<table")
    )
    assert page.index("Difference in SBP MAE") < page.index("skill against the training mean")
    marks = difference_charts(boards[0]).charts[0].marks
    dots = {mark.label: (*mark.x, *mark.y) for mark in marks if isinstance(mark, Dots)}
    best, _, worst = (row.vs_baseline["sbp"].difference for row in boards[0].rows)
    assert dots == {
        "significantly better": (best.mae, 0),
        "baseline": (0, 1),
        "significantly worse": (worst.mae, 2),
    }
    assert any(isinstance(mark, Line) and tuple(mark.x[:2]) == best.ci for mark in marks)


def test_a_chart_shortens_long_names_but_no_built_in_one():
    def shown(label):
        return short_label(SimpleNamespace(label=label, cut_short=False))

    longest = max((entry.name for entry in load_registry().entries), key=len) + " (input)"
    assert shown(longest) == longest
    assert re.fullmatch("a+…b+", shown("a" * 30 + "b" * 30))


def test_svg_places_each_point_and_lifts_the_pen_at_a_gap():
    line = Line([0, 5, np.nan, 10, 10], [0, 50, np.nan, 100, 0], "#000000")
    svg = chart_svg(Chart(Axis("x", (0, 10), {}), Axis("", (0, 100), {}), [line]), 273, 200)
    assert '<svg width="200" height="100"><path d="m0 100 100-50m100-50 0 100"' in svg


@pytest.mark.parametrize("windows", [1, 3, 500])
def test_the_trend_fills_its_width_however_short_the_records(tmp_path, windows):
    dataset = write_table_dataset(tmp_path, cohort(100, windows), per_shard=100)
    (board,) = build_boards(dataset.workspace, store_runs(dataset, "net", 5), brief=True)
    chart = trend(row_panels(dataset.workspace, board.rows[0])[0])
    x = np.unique([*chart.x.ends, *chart.key[0].x], equal_nan=True)[:-1]
    assert np.diff(x).max() <= 0.051 * chart.x.ends[1]


def test_different_budgets_make_no_leak_chart(dataset, boards):
    runs = store_runs(dataset, "net", 1, SplitSettings("random"), budget="paper")
    assert not find_leaks([boards[0], *build_boards(dataset.workspace, runs)])


def test_figures_are_written_as_png_and_pdf_under_plain_names(dataset, tmp_path):
    runs = []
    for settings in (SplitSettings(), SplitSettings("random")):
        runs += store_runs(dataset, "../a b", 2, settings)
        runs += store_runs(dataset, "mean", None, settings)
    boards = build_boards(dataset.workspace, runs[:3], among=runs)
    assert write_figures(dataset.workspace, boards, tmp_path) == 17
    for extension, start in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        files = [tmp_path / f"leak.{extension}", *tmp_path.glob(f"*/a-b-*.{extension}")]
        files += tmp_path.glob(f"*/difference.{extension}")
        assert [file.read_bytes()[:4] for file in files] == [start] * 12
