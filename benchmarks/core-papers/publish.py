"""Adds one reproduction to results.json, and draws two charts of docs/results.md from that file.

bpbench reproduce NAME --json | python benchmarks/core-papers/publish.py WORKSPACE
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from bpbench.reporting.plots.chart import draw
from bpbench.reporting.plots.model_plots import learning
from bpbench.reporting.plots.plotting import BLUE, GREY, INK, ORANGE, new_figure, save_figure
from bpbench.storage.runs import read_run, run_folder
from bpbench.storage.workspace import Workspace

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
RESULTS = HERE / "results.json"
TESTS = {"random": ("Shuffled windows", ORANGE), "subject": ("Unseen patients", BLUE)}

Content = dict[str, Any]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return round(value, 3) if isinstance(value, float) else value


def summarise(found: Content, workspace: Workspace) -> Content:
    """Keep the errors and the learning curves of a reproduction's main table."""
    paper: Content = {
        "reported": {target: found["reported"][target]["mae"] for target in ("sbp", "dbp")}
    }
    for column in filter(None, (found[name] for name in ("reproduced", "shuffled", "unseen"))):
        errors = {
            target: {key: value for key, value in column[target].items() if "mae" in key}
            for target in ("sbp", "dbp")
        }
        run = read_run(run_folder(workspace.reproductions, column["run"]))
        sizes = {key: column[key] for key in ("budget", "subjects", "segments")}
        paper[column["protocol"]] = sizes | errors | {"history": run.history}
    return dict(_rounded(paper))


def _draw_errors(axes: Axes, paper: Content) -> None:
    def bar(row: int, mae: float, colour: str) -> None:
        axes.barh(row, mae, 0.62, color=colour)
        start, ink = (0, "white") if mae > 2 else (mae, INK)
        axes.text(start + 0.15, row, f"{mae:.1f}", color=ink, va="center", weight="bold")

    bar(0, paper["reported"]["sbp"], GREY)
    for row, (protocol, (_, colour)) in enumerate(TESTS.items(), 1):
        errors = paper[protocol]["sbp"]
        bar(row, errors["mae"], colour)
        axes.plot(errors["mae_ci"], (row, row), color=INK, lw=0.9, label="95% confidence interval")
        style: Content = {"ls": "", "marker": "D", "ms": 6, "color": INK, "mec": "white"}
        axes.plot(errors["mean_mae"], row, label="Always predicting the average pressure", **style)
    names = [f"Reproduced, on {name.lower()}" for name, _ in TESTS.values()]
    axes.set_yticks(range(3), ["Reported, on the paper's data", *names])
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(2.55, -0.55)
    axes.grid(axis="x")


def draw_errors(papers: Content, path: Path) -> None:
    with new_figure(7.6, 1.15 * len(papers) + 0.9) as figure:
        rows = figure.subplots(len(papers), sharex=True, squeeze=False)[:, 0]
        for axes, (name, paper) in zip(rows, papers.items(), strict=True):
            axes.set_title(name, weight="bold")
            _draw_errors(axes, paper)
        rows[-1].set_xlabel("Mean absolute error of systolic pressure (mmHg). Lower is better.")
        marks, labels = rows[0].get_legend_handles_labels()
        figure.legend(marks[:2], labels[:2], loc="outside upper right", ncols=2)
        save_figure(figure, path, 150)


def draw_curves(papers: Content, path: Path) -> None:
    with new_figure(9.5, 2.6 * len(papers)) as figure:
        rows = figure.subfigures(len(papers), len(TESTS), squeeze=False)
        for row, (name, paper) in zip(rows, papers.items(), strict=True):
            for panel, (protocol, (test, _)) in zip(row, TESTS.items(), strict=True):
                chart = learning(paper[protocol]["history"])
                assert chart
                panel.suptitle(
                    f"{name}: {test.lower()}", x=0.02, ha="left", size=9.5, weight="bold"
                )
                draw(panel.subplots(), chart)
        save_figure(figure, path, 120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workspace", type=Path)
    workspace, printed = Workspace(parser.parse_args().workspace), sys.stdin.read()
    if "model" not in (found := json.loads(printed or "{}")):
        parser.exit(1, "error: `bpbench reproduce --json` gave no result, so nothing changed.\n")
    papers = json.loads(RESULTS.read_text("utf-8")) if RESULTS.exists() else {}
    papers[found["model"]] = summarise(found, workspace)
    lines = (f"{json.dumps(name)}: {json.dumps(paper)}" for name, paper in papers.items())
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    draw_errors(papers, DOCS / "core-papers.png")
    draw_curves(papers, DOCS / "core-papers-learning.png")


if __name__ == "__main__":
    main()
