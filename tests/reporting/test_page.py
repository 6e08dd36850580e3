import re

import pytest

from bpbench.leaderboard.board import build_boards
from bpbench.reporting.board_page import format_page
from bpbench.reporting.plots.figure_files import write_figures
from bpbench.reporting.plots.leak_chart import find_leaks, leak_figure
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
    return write_table_dataset(tmp_path_factory.mktemp("page"), cohort(20, 30), **facts)


@pytest.fixture(scope="module")
def boards(dataset):
    runs = store_runs(dataset, "mean", None)
    runs += store_runs(dataset, "net", 0, bias=100, parameters=900, entry=ENTRY)
    runs += store_runs(dataset, MARKUP, 0, bias=2, parameters=10_000)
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
            images: [...document.images].map((image) => image.naturalWidth > 0),
            fits: table.parentElement.scrollWidth <= table.parentElement.clientWidth,
        };
    """
    best_first = [MARKUP, "mean", "net"]
    assert evaluate_in_page(page, script, tmp_path) == {
        "orders": [best_first, ["net", MARKUP, "mean"], best_first, best_first[::-1]],
        "opened": "net",
        "markup": 0,
        "images": [True] * 5,
        "fits": True,
    }


def test_the_page_does_not_grow_with_the_windows(tmp_path):
    sizes = []
    for windows in (1, 1500, 100_000):
        dataset = write_table_dataset(tmp_path / str(windows), cohort(5, windows))
        boards = build_boards(dataset.workspace, store_runs(dataset, "net", 5))
        sizes.append(len(format_page(dataset.workspace, boards, ())))
    assert max(sizes) < 150_000


def test_the_leak_chart_sets_random_beside_subject_and_the_baseline(boards):
    (leak,) = find_leaks(boards)
    with leak_figure(leak) as figure:
        axes = figure.axes[0]
        assert [round(bar.get_width(), 3) for bar in axes.patches] == [3, 100]
        assert [label.get_text() for label in axes.get_yticklabels()] == ["net", "2 other models"]
        (line,) = (line for line in axes.lines if line.get_linestyle() == "--")
        assert line.get_xdata()[0] == boards[0].best_naive.scores.stats["sbp"].subject_mae
        assert "subjects are a guess" in " ".join(figure.texts[-1].get_text().split())


def test_different_budgets_make_no_leak_chart(dataset, boards):
    runs = store_runs(dataset, "net", 1, SplitSettings("random"), budget="paper")
    assert not find_leaks([boards[0], *build_boards(dataset.workspace, runs)])


def test_figures_are_written_as_png_and_pdf_under_plain_names(dataset, tmp_path):
    runs = store_runs(dataset, "../a b", 2) + store_runs(
        dataset, "../a b", 1, SplitSettings("random")
    )
    assert write_figures(dataset.workspace, build_boards(dataset.workspace, runs), tmp_path) == 11
    for extension, start in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        files = [tmp_path / f"leak.{extension}", *tmp_path.glob(f"*/a-b-*.{extension}")]
        assert [file.read_bytes()[:4] for file in files] == [start] * 11
