"""A reproduction's tables: as JSON, as text, and with its figures as a page and as files."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

from bpbench.arrays import TARGETS
from bpbench.errors import counted
from bpbench.reporting.cells import NOTHING, TextTable, number, span
from bpbench.reporting.pages import render_page
from bpbench.reporting.plots.paper_figures import HEADINGS, paper_figures
from bpbench.reporting.plots.plotting import data_uri, save_for_paper
from bpbench.reporting.terminal import format_table, wrap
from bpbench.reproduction.stage import Reproduction, Study
from bpbench.storage.atomic import atomic_file
from bpbench.text.escape import csv_text

_STATS: Final = {
    "mae": ("MAE", 2),
    "mae_ci": ("  its 95% interval", 1),
    "mean_mae": ("MAE of the training mean", 2),
    "subject_mean_mae": ("MAE of the subject's mean", 2),
    "nearest_label_mae": ("MAE of the nearest label", 2),
    "hold_mae": ("MAE of holding the calibration", 2),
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
    "within_limits": ("Within the limits, %", 1),
    "bhs": ("BHS", 0),
    "aami": ("AAMI", 0),
    "ieee": ("IEEE 1708", 0),
}
_ALWAYS: Final = ("mae", "mae_ci", "mean_mae", "subject_mean_mae", "nearest_label_mae", "hold_mae")


def _caveats(reproduction: Reproduction) -> list[str]:
    entry, dataset = reproduction.request.entry, reproduction.request.dataset
    recipe = dataset.recipe.get("name")
    runs = [run for study in reproduction.studies for c in study.columns.values() for run in c.runs]
    notes = {
        "The data is simulated: these figures say nothing about real people.": dataset.simulated,
        "The database has no patient ids, so its subjects are a guess.": dataset.subjects_guessed,
        f"The data was curated with the recipe '{recipe}', not the paper's.": (
            recipe != entry.recipe
        ),
        "The random protocol leaks: each subject is in both the training and test sets.": any(
            run.protocol == "random" for run in runs
        ),
        "Training was stopped early by --max-minutes.": any(run.cut_short for run in runs),
        "A network's validation loss was still falling when its training ended.": any(
            run.undertrained for run in runs
        ),
    }
    return [note for note, holds in notes.items() if holds] + reproduction.left_out


def _notes(reproduction: Reproduction) -> list[str]:
    request, paper, columns = (
        reproduction.request,
        reproduction.request.entry.paper,
        reproduction.main.columns,
    )
    entry, protocol = request.entry, request.protocol or request.entry.protocol
    trainings = max((column.trainings for column in columns.values()), default=1)
    best = f"the best of {trainings} trainings, chosen on validation data"
    chosen = best if trainings > 1 else "one training"
    source = (
        "were named by --groups"
        if request.af is not None
        else "have a mostly irregular rhythm, which is not a diagnosis"
    )
    notes = {
        f"The paper's protocol is {entry.protocol}, but this one is {protocol}.": (
            protocol != entry.protocol
        ),
        "This protocol tests on unseen subjects, so 'reproduced' and 'unseen' are the same run.": (
            protocol == "subject"
        ),
        "The paper does not say that it shuffled its data; the shuffled column is our inference. "
        f"{paper.also_shuffled}": "shuffled" in columns,
        f"Each figure comes from {chosen}. The paper keeps the best of {paper.trainings} on its "
        "test set.": paper.trainings > 1,
        f"The atrial-fibrillation study trains and tests on the {len(reproduction.af):,} "
        f"subjects who {source}.": paper.af and reproduction.af,
        f"A calibration fine-tunes the model on a subject's first {paper.calibration_segments} "
        "test segments. Both calibration tables score the remaining segments.": (
            paper.calibration_segments
        ),
        "Segments with no prediction were given the training mean.": any(
            not column.predictions.answered.all() for column in columns.values()
        ),
        "MAP is (SBP + 2 DBP) / 3, for both the prediction and the reference.": entry.reported.map,
    }
    return [
        *(note for note, holds in notes.items() if holds),
        *dict.fromkeys(
            f"As reported: {s.reported.note}" for s in reproduction.studies if s.reported.note
        ),
        "Our figures are scored segment by segment, as in the paper, so they cannot be compared "
        "with a leaderboard. Weights are chosen on validation data, never on the test set. "
        f"`bpbench models {entry.name}` lists what we assumed.",
    ]


def _columns(study: Study) -> dict[str, Any]:
    measured = {name: column.content() for name, column in study.columns.items()}
    return {"reported": study.reported.model_dump(mode="json"), **measured}


def reproduction_content(reproduction: Reproduction, page: Path) -> dict[str, Any]:
    entry, dataset = reproduction.request.entry, reproduction.request.dataset
    blank = dict.fromkeys(HEADINGS)
    return {
        "model": entry.name,
        "citation": entry.citation,
        "db": dataset.db,
        "dataset_fingerprint": dataset.fingerprint,
        "recipe": dataset.recipe,
        "simulated": dataset.simulated,
        "subjects_guessed": dataset.subjects_guessed,
        **blank | _columns(reproduction.main),
        "studies": [
            {"kind": study.kind, "title": study.title, "model": study.model}
            | blank
            | _columns(study)
            for study in reproduction.studies
        ],
        "assumptions": list(entry.assumptions),
        "notes": _caveats(reproduction) + _notes(reproduction),
        "page": page,
    }


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, str):
        return value
    return span(value, digits) if isinstance(value, tuple) else number(value, digits)


def _table(reproduction: Reproduction, study: Study) -> TextTable:
    """The main one has every figure. The others have those that the paper gives."""
    given = _columns(study)
    names = [name for name in HEADINGS if name in given or name != "shuffled"]
    columns = [given.get(name, {}) for name in names]
    rows = [
        ["Protocol", *(column.get("protocol", NOTHING) for column in columns)],
        *(
            [f"Test {key}", *(f"{c[key]:,}" if key in c else NOTHING for c in columns)]
            for key in ("subjects", "segments")
        ),
    ]
    for target in TARGETS:
        reported = columns[0][target] or {}
        if reported or target in reproduction.request.entry.targets:
            rows.append([target.upper(), *[""] * len(names)])
            for key, (label, digits) in _STATS.items():
                values = [(column.get(target) or {}).get(key) for column in columns]
                wanted = (
                    study is reproduction.main or key in _ALWAYS or reported.get(key) is not None
                )
                if wanted and any(value is not None for value in values):
                    rows.append([f"  {label}", *(_cell(value, digits) for value in values)])
    return TextTable(["", *map(HEADINGS.__getitem__, names)], "l" + "r" * len(names), rows)


def _tables(reproduction: Reproduction) -> Iterator[tuple[str, TextTable]]:
    for study in reproduction.studies:
        where = reproduction.request.entry.paper.exhibits.get(study.kind)
        title = study.title or "Results"
        yield f"{title} ({where})" if where else title, _table(reproduction, study)


def _summary(reproduction: Reproduction) -> str:
    request, dataset = reproduction.request, reproduction.request.dataset
    return (
        f"{request.entry.name} on {dataset.db}: {counted(len(dataset.subjects), 'subject')}, "
        f"{dataset.windows_kept:,} windows, recipe {dataset.recipe.get('name')}, "
        f"budget {request.options.budget}. Errors are in mmHg."
    )


def format_reproduction(reproduction: Reproduction) -> str:
    tables = [f"{wrap(title)}\n{format_table(table)}" for title, table in _tables(reproduction)]
    notes = "\n".join(map(wrap, _caveats(reproduction) + _notes(reproduction)))
    return "\n\n".join([wrap(_summary(reproduction)), *tables, notes])


def write_reproduction(reproduction: Reproduction, folder: Path) -> Path:
    """Write the page, each figure as PNG and PDF, and the tables as CSV. Return the page."""
    folder.mkdir(parents=True, exist_ok=True)
    tables, images = list(_tables(reproduction)), []
    for name, title, figure in paper_figures(reproduction):
        save_for_paper(figure, folder, name)
        images.append((title, data_uri(figure, 130)))
    with atomic_file(folder / "tables.csv") as path, path.open("w", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["table", "target", "figure", "column", "value", "simulated"])
        simulated = str(reproduction.request.dataset.simulated).lower()
        for title, table in tables:
            target = ""
            for label, *cells in table.rows:
                target = target if any(cells) else label
                writer.writerows(
                    [csv_text(title), target, label.strip(), heading, cell, simulated]
                    for heading, cell in zip(table.headings[1:], cells, strict=True)
                    if cell not in ("", NOTHING)
                )
    words = {
        "summary": _summary(reproduction),
        "caveats": _caveats(reproduction),
        "notes": _notes(reproduction),
    }
    page = render_page(
        "paper.html", entry=reproduction.request.entry, tables=tables, images=images, **words
    )
    with atomic_file(folder / "index.html") as path:
        path.write_text(page, encoding="utf-8")
    return folder / "index.html"
