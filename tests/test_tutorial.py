"""The manual's commands are real ones, and its guides run as they are written."""

import re
import shlex
from pathlib import Path

import pytest
import typer

from bpbench.cli.main import build_app
from tests.support.cli import bpbench

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.S)


def words(text):
    """Without its figures, which depend on the machine."""
    return set(re.findall(r"[A-Za-z_]{4,}", re.sub(r"\b[0-9a-f]{16}\b", "", text)))


@pytest.mark.slow
@pytest.mark.usefixtures("unisolated")
@pytest.mark.parametrize(
    ("page", "outputs", "files"),
    [
        ("tutorial.md", 4, "window.png trend.png board.html figures"),
        ("develop.md", 3, "by-subject.png subjects.csv window.png table.tex estimates.csv"),
        ("cuff-study.md", 5, "dropped.png records.csv leaderboard.html"),
    ],
)
def test_a_guide_runs_and_prints_what_it_shows(tmp_path, monkeypatch, page, outputs, files):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BPBENCH_WORKSPACE", raising=False)
    printed, shown = "", 0
    for kind, text in BLOCK.findall((DOCS / page).read_text()):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            Path(named[1]).write_text(text)
        elif kind == "python":
            exec(text, {})
        elif kind == "sh":
            for line in text.splitlines():
                done = bpbench(*shlex.split(line)[1:])
                printed = done.stdout + done.stderr
        else:
            assert words(text) <= words(printed)
            shown += 1
    assert shown == outputs
    assert all(map(Path.exists, map(Path, files.split())))


def test_every_command_has_an_example_that_parses_and_a_whole_summary():
    listed = " ".join(bpbench("--help").stdout.split())
    for name, command in typer.main.get_command(build_app()).commands.items():
        assert command.help in listed
        for example in command.examples():
            command.make_context(name, shlex.split(example)[2:])
            assert example in bpbench(name, "--help").stdout
