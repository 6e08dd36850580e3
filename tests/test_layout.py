"""The structure that CONTRIBUTING.md describes."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

from bpbench.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]
LOWEST_FIRST = (
    "version spelling errors libraries arrays console text signals metrics storage execution "
    "sources fetching curation segmentation splitting models evaluation experiment reproduction "
    "leaderboard exchange prediction maintenance reporting api trained_model cli __main__"
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "bpbench").rglob("*.py")
    if path.stem != "__init__"
}


def imported_by(module):
    """Wherever the import stands: one inside a function counts too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {module: set(imported_by(module)) for module in MODULES}
OWN_IMPORTS = {module: names & MODULES.keys() for module, names in IMPORTS.items()}


def test_imports_between_packages_point_one_way():
    def height(module):
        return LOWEST_FIRST.split().index(module.split(".")[1])

    upwards = [(a, b) for a, names in OWN_IMPORTS.items() for b in names if height(b) > height(a)]
    assert not upwards


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(OWN_IMPORTS).static_order())) == len(MODULES)


def test_only_models_import_keras_or_a_backend():
    users = {
        module.split(".")[1]
        for module, names in IMPORTS.items()
        if {name.split(".")[0] for name in names} & {"keras", "tensorflow", "jax"}
    }
    assert users == {"models"}


def test_only_the_folders_of_commands_and_papers_hold_over_20_modules():
    counts = Counter(path.parent.name for path in (ROOT / "bpbench").rglob("*.py"))
    assert {name for name, count in counts.items() if count > 20} <= {"cli", "papers"}


def test_the_contributors_map_names_every_package():
    guide = (ROOT / "CONTRIBUTING.md").read_text()
    packages = {path.parent.name for path in (ROOT / "bpbench").glob("*/**/__init__.py")}
    assert not {name for name in packages if f"{name}/" not in guide}


def test_no_command_imports_another():
    commands = {f"bpbench.cli.{name}" for name in COMMANDS}
    assert not {
        module: names & commands for module, names in OWN_IMPORTS.items() if names & commands
    }


def test_the_front_ends_reach_the_stages_only_through_the_runner():
    stages = ("fetching.stage.fetch", "curation.stage.curate", "evaluation.stage.evaluate")
    users = {
        module for module, names in IMPORTS.items() if names & {f"bpbench.{s}" for s in stages}
    }
    assert not {module for module in users if module.split(".")[1] in ("cli", "api")}
