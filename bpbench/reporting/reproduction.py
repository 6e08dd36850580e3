"""A reproduction's three columns, as JSON and as text."""

import textwrap
from typing import Any, Final

from bpbench.arrays import TARGETS
from bpbench.evaluation.reproduction import PaperColumn, Reproduction
from bpbench.reporting.cells import NOTHING, TextTable, number, span
from bpbench.reporting.terminal import WIDTH, format_table

_HEADINGS: Final = ["As reported", "As reproduced", "On unseen subjects"]
_STATS: Final = {
    "mae": ("MAE", 2),
    "mae_ci": ("  its 95% interval", 1),
    "mean_mae": ("MAE of the training mean", 2),
    "md": ("Mean difference", 2),
    "sd": ("SD", 2),
    "rmse": ("RMSE", 2),
    "r": ("r", 3),
    "r2": ("R²", 3),
    "r2_adjusted": ("Adjusted R²", 3),
    "mape": ("MAPE, %", 2),
    "durbin_watson": ("Durbin–Watson", 2),
    "cp5": ("Within 5 mmHg, %", 1),
    "cp10": ("Within 10 mmHg, %", 1),
    "cp15": ("Within 15 mmHg, %", 1),
    "bhs": ("BHS", 0),
    "aami": ("AAMI", 0),
    "ieee": ("IEEE 1708", 0),
}


def _notes(found: Reproduction) -> list[str]:
    entry, dataset = found.entry, found.dataset
    recipe = dataset.recipe.get("name")
    columns = [column for column in (found.reproduced, found.unseen) if column]
    notes = {
        "The data is simulated: these figures say nothing about real people.": dataset.simulated,
        "The database has no patient ids: its subjects are a guess.": dataset.subjects_guessed,
        f"The data was curated with the recipe '{recipe}', not the paper's.": (
            recipe != entry.recipe
        ),
        "The paper's protocol leaks: each subject is in both training and test.": (
            entry.protocol == "random"
        ),
        "The paper tests on unseen subjects, so the last two columns are one run.": (
            entry.protocol == "subject"
        ),
        f"Nothing was tested on unseen subjects: {found.no_unseen}": found.no_unseen,
        "Training was cut short by --max-minutes.": any(each["cut_short"] for each in columns),
        "Segments with no answer got the training mean.": any(c["coverage"] < 1 for c in columns),
        f"As reported, on the paper's own data: {entry.reported.note}": entry.reported.note,
    }
    return [
        *(note for note, holds in notes.items() if holds),
        "Ours are scored segment by segment, as in the paper, so they do not compare with a board. "
        "Weights are chosen on validation data, never on the test set. "
        f"`bpbench models {entry.name}` lists what we assumed.",
    ]


def reproduction_content(found: Reproduction) -> dict[str, Any]:
    dataset = found.dataset
    return {
        "model": found.entry.name,
        "citation": found.entry.citation,
        "db": dataset.db,
        "dataset_fingerprint": dataset.fingerprint,
        "recipe": dataset.recipe,
        "simulated": dataset.simulated,
        "subjects_guessed": dataset.subjects_guessed,
        "reported": found.entry.reported.model_dump(mode="json"),
        "reproduced": found.reproduced,
        "unseen": found.unseen,
        "assumptions": list(found.entry.assumptions),
        "notes": _notes(found),
    }


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, str):
        return value
    return span(value, digits) if isinstance(value, tuple) else number(value, digits)


def _rows(columns: list[PaperColumn], targets: list[str]) -> list[list[str]]:
    rows = [
        ["Protocol", *(column.get("protocol", NOTHING) for column in columns)],
        *(
            [f"Test {key}", *(f"{c[key]:,}" if key in c else NOTHING for c in columns)]
            for key in ("subjects", "segments")
        ),
    ]
    for target in targets:
        rows += [[""] * 4, [target.upper(), "", "", ""]]
        for key, (label, digits) in _STATS.items():
            values = [(column.get(target) or {}).get(key) for column in columns]
            rows.append([label, *(_cell(value, digits) for value in values)])
    return rows


def format_reproduction(found: Reproduction) -> str:
    entry, dataset = found.entry, found.dataset
    reported = entry.reported.model_dump()
    columns = [reported, found.reproduced or {}, found.unseen or {}]
    targets = [target for target in TARGETS if target in entry.targets or reported[target]]
    budget = next(column["budget"] for column in columns[1:] if column)
    title = (
        f"{entry.name} on {dataset.db}: {len(dataset.subjects):,} subjects, "
        f"{dataset.windows_kept:,} windows, recipe {dataset.recipe.get('name')}, "
        f"budget {budget}. Errors are in mmHg."
    )
    table = format_table(TextTable(["", *_HEADINGS], "lrrr", _rows(columns, targets)))
    notes = "\n".join(textwrap.fill(note, WIDTH) for note in _notes(found))
    return f"{textwrap.fill(title, WIDTH)}\n\n{table}\n\n{notes}"
