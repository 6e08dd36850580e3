"""A methods paragraph and its references, ready to paste into a paper."""

from collections.abc import Sequence
from typing import Final

from bpbench.arrays import WINDOW_S
from bpbench.errors import counted, first_few
from bpbench.leaderboard.board import BASELINE_KINDS, Board
from bpbench.reporting import notes
from bpbench.sources.databases import DATABASES, LOCAL, Database
from bpbench.splitting.protocols import AS_INPUT
from bpbench.storage.runs import DatasetInfo

_CALIBRATIONS: Final = {
    "offset": "removing each model's mean error there",
    "shrunk": "removing a share of each model's mean error there, which depended on the time since "
    "and was fitted on the validation subjects",
    "finetune": "fine-tuning each network on it",
    None: "calibration",
}
_UNANSWERED: Final = {None: "training mean", "shrunk": "answer of hold-shrunk"}
_CUFF: Final = {
    "cuff_error": " Each reading's SBP and DBP were given a normal error with an SD of {:g} mmHg.",
    "calibration_gap_s": " The {:g} s after each calibration were not scored.",
    "recalibrate_min": " The calibration was repeated every {:g} min.",
}


def _source(dataset: DatasetInfo) -> Database | None:
    return None if dataset.simulated or dataset.db == LOCAL.name else DATABASES.get(dataset.db)


def _data(dataset: DatasetInfo) -> str:
    source = _source(dataset)
    origin = "simulated recordings" if dataset.simulated else "local recordings"
    alone = "" if "ecg" in dataset.signals else ", PPG alone"
    return (
        f"{counted(dataset.windows, 'window')} of {WINDOW_S} s "
        f"({dataset.windows * WINDOW_S / 3600:,.1f} h) from {counted(dataset.subjects, 'subject')} "
        f"({source.title if source else origin}{alone}), kept by the curation recipe "
        f"'{dataset.recipe.get('name', 'unnamed')}' (fingerprint {dataset.fingerprint})"
    )


def _split(board: Board) -> str:
    run, settings = board.sample, board.sample.split_settings
    validation = f"{settings.get('validation_percent')}% for validation"
    if run.folds > 1:
        share = f"in {run.folds} folds, whose test predictions were pooled, with {validation}"
    else:
        share = f"with {settings.get('test_percent')}% for testing and {validation}"
    sides = settings.get("sides")
    if run.test_dataset:
        used = "The subjects outside its test part" if sides else "All the subjects"
        text = (
            f"{used} were used for training, with {validation}, and testing was on "
            f"{_data(run.test_dataset)}."
        )
    elif settings.get("fold_lists"):
        text = f"The subjects were split beforehand {share} taken from the training folds."
    elif isinstance(sides, dict):
        listed = "; ".join(f"{side}, {first_few(names)}" for side, names in sides.items())
        rest = "" if "validation" in sides else f", with {validation} taken from the training part"
        text = f"The parts were fixed beforehand ({listed}){rest}."
    elif sides:
        text = f"A hash of each subject's id decided its part, {share}."
    elif run.protocol == "random":
        text = f"Windows were split at random, regardless of subject, {share}."
    elif run.protocol == "temporal":
        text = f"Each subject's time was split {share}; the test part came last, after a gap."
    else:
        text = f"The data was split by subject, {share}."
    if calibration_s := settings.get("calibration_s"):
        first = f"{calibration_s:g} s of kept signal" if board.unit == "window" else board.unit
        text += (
            f" Each test subject's first {first} was used for "
            f"{_CALIBRATIONS[board.calibration]}, and was not scored."
        )
    text += "".join(words.format(settings[key]) for key, words in _CUFF.items() if key in settings)
    if board.subjects_guessed and "ecg" in run.dataset.signals:
        text += " Records with no patient id were grouped by their ECG beats and their order."
    elif board.subjects_guessed:
        text += " Each record with no patient id was taken for a subject of its own."
    return text


def _models(board: Board) -> str:
    sentences = []
    if board.budget:
        sentences.append(f"Models were trained at the '{board.budget}' budget.")
    if cut := [row.label for row in board.rows if row.cut_short]:
        sentences.append(f"A time limit cut short the training of {', '.join(cut)}.")
    sentences += filter(None, map(notes.search_note, board.rows))
    if falling := [row.label for row in board.rows if row.undertrained]:
        sentences.append(
            f"The validation loss of {', '.join(falling)} was still falling when training ended."
        )
    if any(row.run.subset for row in board.rows):
        sentences.append(
            "Rows that give a number of subjects were trained on nested random subsets of the "
            "training subjects."
        )
    if again := [f"{r.label} ({len(r.replicates)})" for r in board.rows if len(r.replicates) > 1]:
        sentences.append(
            f"The figures of {', '.join(again)} are means over that many training seeds, whose "
            "spread was added to the intervals."
        )
    if paired := [row.run.name for row in board.rows if row.run.calibration == AS_INPUT]:
        sentences.append(
            f"The subject's known pressure was an input to {', '.join(paired)}, with no other "
            "calibration. They were trained on pairs of segments from one training subject."
        )
    if outside := [row.label for row in board.rows if row.run.kind == "external"]:
        sentences.append(f"The predictions of {', '.join(outside)} were made with other tools.")
    if labs := [row.label for row in board.rows if row.run.origin]:
        sentences.append(f"The predictions of {', '.join(labs)} came in results files.")
    if baselines := [row.label for row in board.rows if row.run.kind in BASELINE_KINDS]:
        sentences.append(f"The baselines were {', '.join(baselines)}.")
    return " ".join(sentences)


def methods_paragraph(boards: Sequence[Board]) -> str:
    """For boards that differ in their seed alone."""
    board = boards[0]
    runs = [run for each in boards for row in each.rows for run in row.runs]
    versions = sorted({run.provenance.get("versions", {}).get("bpbench", "") for run in runs})
    splits = ", ".join(f"{each.sample.split} (seed {each.sample.seed})" for each in boards)
    suite, tested, unit = board.suite, board.datasets[-1], board.unit
    references = {
        "arterial": "A window's reference SBP and DBP were the means of its beats' arterial peaks "
        "and troughs.",
        "segments": f"The source's own {tested.scored_s} s segments were scored, against its own "
        "SBP and DBP.",
        "cuff": "The reference was a table of cuff readings. Each was scored once in each record "
        "that it covered, against the mean of a model's answers for the windows near it.",
    }
    sentences = [
        f"We used bpbench {' and '.join(versions)} on {_data(board.sample.dataset)}.",
        f"The experiment was its suite {suite.name}, version {suite.version}." if suite else "",
        references[tested.reference],
        "MAP was (SBP + 2 DBP) / 3, for the reference and for every model.",
        _split(board),
        notes.time_since_calibration(board),
        f"The split is identified by {splits}.",
        *notes.caveats(board),
        _models(board),
        f"All models were scored on the same {unit}s, and a {unit} that a model did not answer was "
        f"given the {_UNANSWERED.get(board.calibration, 'calibration reading')}.",
        "Errors were averaged within each subject and then over subjects. Their 95% intervals are "
        "Student's, lengthened for skew by Hall's method, and models were compared by the same "
        "interval of their paired differences. Comparisons with the best baseline were also "
        "corrected for their number by Holm's method.",
        "Skill is one minus the ratio of a model's mean absolute error to that of the best naive "
        "baseline.",
        f"Grades apply the standards' error limits to single {unit}s against "
        f"{'a cuff' if unit == 'reading' else 'an arterial'} reference, "
        "which is not the clinical study that the standards describe.",
    ]
    return " ".join(filter(None, sentences))


def data_citations(boards: Sequence[Board]) -> list[str]:
    sources = filter(None, (_source(dataset) for board in boards for dataset in board.datasets))
    return list(dict.fromkeys(f"{s.title}: {s.citation}. Licence: {s.licence}." for s in sources))


def model_citations(boards: Sequence[Board]) -> list[str]:
    papers: dict[str, dict[str, None]] = {}
    for run in sorted((row.run for board in boards for row in board.rows), key=lambda r: r.model):
        if citation := run.entry.get("citation"):
            doi = f" doi:{run.entry['doi']}" if run.entry.get("doi") else ""
            papers.setdefault(citation + doi, {})[run.model] = None
    return [f"{', '.join(models)}: {paper}" for paper, models in papers.items()]
