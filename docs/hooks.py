"""What MkDocs adds to the pages: the command reference, and the README as the front page."""

import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

from bpbench.cli.main import build_app

ROOT = Path(__file__).parents[1]


def _reference():
    lines = ["# Commands", "", "This page has the text that `bpbench COMMAND --help` prints."]
    for name, command in typer.main.get_command(build_app()).commands.items():
        context = command.context_class(command, info_name=f"bpbench {name}", terminal_width=90)
        lines += ["", f"## {name}", "", "```text", command.get_help(context), "```"]
    return "\n".join(lines)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    readme = re.sub(r"\]\((?=[A-Z])", "](../", readme)
    for name, text in (("index.md", readme), ("commands.md", _reference())):
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    """The site holds no source files, so a link to one becomes its path. That must exist."""

    def path(link):
        if not (ROOT / link[2]).exists():
            raise FileNotFoundError(f"a page links to {link[2]}, which is not there")
        return f"`{link[2]}`" if link[2] in link[1] else f"{link[1]} (`{link[2]}`)"

    return re.sub(r"\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)", path, markdown)
