"""A methods paragraph and its references, ready to paste into a paper."""

from collections.abc import Sequence
from typing import Final

from bpbench.arrays import WINDOW_S
from bpbench.errors import counted
from bpbench.leaderboard.board import BASELINE_KINDS, Board
from bpbench.leaderboard.seeds import all_but_seed
from bpbench.models.budgets import EXAMPLES
from bpbench.reporting import notes
from bpbench.reporting.cells import in_words
from bpbench.sources.databases import DATABASES, LOCAL, Database
from bpbench.splitting.protocols import AS_INPUT
from bpbench.storage.runs import DatasetInfo

_CALIBRATIONS: Final = {
    "offset": " Each model's mean error during the calibration was subtracted from its later "
    "estimates.",
    "shrunk": " A share of each model's mean error during the calibration was subtracted from its "
    "later estimates. That share depended on the time since the calibration, and was fitted on the "
    "validation subjects.",
    "finetune": " Each network was fine-tuned on the calibration.",
}
_BUDGETS: Final = {
    "quick": f"{EXAMPLES['quick']:,} training examples",
    "standard": f"up to {EXAMPLES['standard']:,} training examples, with early stopping",
    "paper": "its paper's training schedule",
}
_UNANSWERED: Final = {None: "training mean", "shrunk": "estimate of the hold-shrunk baseline"}
_CUFF: Final = {
    "cuff_error": " Each reading's SBP and DBP were given a normal error with an SD of {:g} mmHg.",
    "calibration_gap_s": " The {:g} s after each calibration were not scored.",
    "recalibrate_min": " The calibration was repeated every {:g} min.",
}


def _source(dataset: DatasetInfo) -> Database | None:
    return None if dataset.simulated or dataset.db == LOCAL.name else DATABASES.get(dataset.db)


def data_source(dataset: DatasetInfo) -> str:
    source = _source(dataset)
    origin = "simulated recordings" if dataset.simulated else "local recordings"
    alone = "" if "ecg" in dataset.signals else ", using the PPG alone"
    return f"{source.title if source else origin}{alone}"


def _data(dataset: DatasetInfo) -> str:
    return (
        f"{data_source(dataset)}. Curation with the {dataset.recipe.get('name', 'unnamed')} recipe "
        f"kept {counted(dataset.windows, 'window')} of {WINDOW_S} s "
        f"({dataset.windows * WINDOW_S / 3600:,.1f} h) from {counted(dataset.subjects, 'subject')}."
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
        used = "The subjects outside its test set" if sides else "All the subjects"
        text = (
            f"{used} were used for training, with {validation}, and the test data came from "
            f"{_data(run.test_dataset)}"
        )
    elif settings.get("fold_lists"):
        text = f"The subjects were split beforehand {share} taken from the training folds."
    elif isinstance(sides, dict):
        rest = "" if "validation" in sides else f", with {validation} taken from the training set"
        text = f"Records were assigned to training and testing by fixed lists{rest}."
    elif sides:
        text = f"The data was split by subject, using a hash of each identifier, {share}."
    elif run.protocol == "random":
        text = f"Windows were split at random, regardless of subject, {share}."
    elif run.protocol == "temporal":
        text = f"Each subject's time was split {share}; the test set came last, after a gap."
    else:
        text = f"The data was split by subject, {share}."
    if calibration_s := settings.get("calibration_s"):
        first = f"{calibration_s:g} s of kept signal" if board.unit == "window" else board.unit
        text += f" Each test subject's first {first} served as the calibration and was not scored."
        text += _CALIBRATIONS.get(board.calibration or "", "")
    text += "".join(words.format(settings[key]) for key, words in _CUFF.items() if key in settings)
    if board.subjects_guessed and "ecg" in run.dataset.signals:
        text += (
            " Records with no patient identifier were grouped into subjects by the "
            "shape of their ECG beats and by their order."
        )
    elif board.subjects_guessed:
        text += " Each record with no patient identifier was treated as one subject."
    return text


def _models(board: Board) -> str:
    sentences = []
    if board.budget:
        sentences.append(
            f"Models were trained at bpbench's {board.budget} budget, which gives a neural network "
            f"{_BUDGETS[board.budget]}."
        )
    if cut := [row.label for row in board.rows if row.cut_short]:
        sentences.append(f"A time limit stopped the training of {in_words(cut)} early.")
    sentences += filter(None, map(notes.search_note, board.rows))
    if falling := [row.label for row in board.rows if row.undertrained]:
        sentences.append(
            f"The validation loss of {in_words(falling)} was still falling when training ended."
        )
    if any(row.run.subset for row in board.rows):
        sentences.append(
            "Rows that give a number of subjects were trained on nested random subsets of the "
            "training subjects."
        )
    for count in sorted({len(row.replicates) for row in board.rows} - {1}):
        again = [row.run.variant for row in board.rows if len(row.replicates) == count]
        sentences.append(
            f"The figures of {in_words(again)} are means over {count} training seeds, whose spread "
            "is part of the intervals."
        )
    if paired := [row.run.variant for row in board.rows if row.run.calibration == AS_INPUT]:
        sentences.append(
            f"The calibration reading was an input to {in_words(paired)}, with no other "
            "calibration. Such models were trained on pairs of segments from one subject."
        )
    if outside := [row.label for row in board.rows if row.run.kind == "external"]:
        sentences.append(f"The predictions of {in_words(outside)} were made with other tools.")
    if labs := [row.label for row in board.rows if row.run.origin and board.names_files]:
        sentences.append(f"The predictions of {in_words(labs)} were read from results files.")
    if baselines := [row.label for row in board.rows if row.run.kind in BASELINE_KINDS]:
        sentences.append(f"The baselines were {in_words(baselines)}.")
    return " ".join(sentences)


def alike_but_for_seed(boards: Sequence[Board]) -> list[list[Board]]:
    alike: dict[str, list[Board]] = {}
    for board in boards:
        if board.rows:
            alike.setdefault(all_but_seed(board), []).append(board)
    return list(alike.values())


def methods_paragraph(boards: Sequence[Board]) -> str:
    """For boards that differ in their seed alone."""
    board = boards[0]
    runs = [run for each in boards for row in each.rows for run in row.runs]
    versions = sorted({run.provenance.get("versions", {}).get("bpbench", "") for run in runs})
    splits = ", ".join(f"{each.sample.split} (seed {each.sample.seed})" for each in boards)
    suite, tested, unit, scores = board.suite, board.datasets[-1], board.unit, board.rows[0].scores
    name = f"the suite {suite.name}, version {suite.version}, with " if suite else ""
    data = in_words([dataset.fingerprint for dataset in board.datasets])
    references = {
        "arterial": "The reference systolic and diastolic pressures (SBP and DBP) of a window were "
        "the means of its arterial peaks and troughs.",
        "segments": f"The source's own {tested.scored_s} s segments were scored, against its own "
        "SBP and DBP.",
        "cuff": "The reference was a table of cuff readings. Each was scored once in each record "
        "that it covered, against the mean of a model's answers for the windows near it.",
    }
    sentences = [
        f"We used bpbench {' and '.join(versions)} to evaluate the models on data from "
        f"{_data(board.sample.dataset)}",
        references[tested.reference],
        "Mean arterial pressure was computed as (SBP + 2 DBP) / 3, for the reference and for every "
        "model.",
        _split(board),
        notes.time_since_calibration(board),
        f"The {board.sample.on} set had {counted(scores.windows, unit)} of "
        f"{counted(scores.subjects, 'subject')}.",
        *notes.caveats(board, for_paper=True),
        _models(board),
        f"All models were scored on the same {unit}s, and a {unit} that a model did not answer was "
        f"given the {_UNANSWERED.get(board.calibration, 'calibration reading')}.",
        "Absolute errors were averaged within each subject and then over subjects. The 95% "
        "confidence intervals are Student's t intervals, lengthened by Hall's correction for "
        "skewness, and models were compared by the same interval of their paired differences. "
        "Comparisons with the best baseline were also corrected for their number by Holm's "
        "method.",
        "Skill is one minus the ratio of a model's mean absolute error to that of the best "
        "baseline that uses no signal.",
        f"Grades apply the standards' error limits to single {unit}s against "
        f"{'a cuff' if unit == 'reading' else 'an arterial'} reference, "
        "which is not the clinical study that the standards describe.",
        f"In bpbench, the experiment is identified by {name}the dataset fingerprint {data} and the "
        f"split fingerprint {splits}.",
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
