"""A board's rows as plain values. These names are public: scripts read them from the JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from bpbench.arrays import TARGETS
from bpbench.leaderboard.board import Board, Comparison, Row
from bpbench.leaderboard.scored import shortfalls_of
from bpbench.leaderboard.seeds import SeedSummary, summarise_seeds
from bpbench.splitting.protocols import CALIBRATION_SETTINGS


def _comparison(comparison: Comparison | None, *also: str) -> dict[str, Any] | None:
    if comparison is None:
        return None
    return {key: getattr(comparison, key) for key in ("model", *also)} | asdict(
        comparison.difference
    )


def _across_seeds(board: Board, row: Row, summaries: list[SeedSummary]) -> dict[str, Any] | None:
    spreads = [
        (summary.seeds, spread)
        for summary in summaries
        if any(each is board for each in summary.boards)
        for spread in summary.models
        if spread.label == row.label
    ]
    if not spreads:
        return None
    seeds, spread = max(spreads, key=lambda each: len(each[0]))
    return {"seeds": seeds, **spread.figures}


def _content(board: Board, row: Row, summaries: list[SeedSummary]) -> dict[str, Any]:
    run, scores = row.run, row.scores.content()
    lab = run if run.origin else board.sample
    dataset, test_dataset = lab.dataset, lab.test_dataset
    tested, age = board.datasets[-1], board.calibration_age
    for target in TARGETS:
        scores[target] |= {
            "skill": row.skill[target],
            "validation_mae": row.validation_mae.get(target),
            "interval": row.intervals.get(target),
            "subject_skill": row.subject_skill[target],
            "subject_mae_by_training": row.scores.subject_maes[target].mean(axis=1).tolist(),
            "vs_baseline": _comparison(row.vs_baseline.get(target), "corrected"),
            "vs_leader": _comparison(row.vs_leader.get(target)),
        }
    return {
        "model": run.variant,
        "entry": run.model,
        "on": run.on,
        "results": run.origin,
        "rank": row.rank,
        "position": row.position,
        "ranked_by": "subject_mae",
        "ranked": board.can_rank and row.competes,
        "unranked": row.unranked or None,
        "caveats": row.caveats,
        "kind": run.kind,
        "fidelity": run.fidelity,
        "protocol": run.protocol,
        "leaks": board.leaks,
        "audit": board.sample.audit,
        "simulated": board.simulated,
        "subjects_guessed": board.subjects_guessed,
        "dataset": dataset.name,
        "replaced": board.replaced,
        "dataset_fingerprint": dataset.fingerprint,
        "test_dataset": test_dataset and test_dataset.name,
        "test_dataset_fingerprint": test_dataset and test_dataset.fingerprint,
        "suite": board.suite and board.suite.name,
        "suite_version": board.suite and board.suite.version,
        "lacks": shortfalls_of(lab),
        "remarks": board.sample.remarks,
        "reported": board.reported,
        "inputs": [role for role in dataset.signals if role != "abp"],
        "reference": tested.reference,
        "scored_s": None if tested.reference == "cuff" else tested.scored_s,
        **({} if tested.reference == "arterial" else {"readings": row.scores.windows}),
        "split": run.split,
        "seed": run.seed,
        "train_seeds": row.train_seeds,
        "folds": run.folds,
        "budget": board.budget,
        "calibration": run.calibration,
        "board_calibration": board.calibration,
        **{name: run.split_settings.get(name) for name in CALIBRATION_SETTINGS},
        "median_since_calibration_s": age and age.median_s,
        "windows_over_a_day": age and age.over_a_day.windows,
        "subjects_over_a_day": age and age.over_a_day.subjects,
        "uncalibrated": row.uncalibrated,
        "coverage": row.coverage,
        "parameters": run.parameters,
        "train_s": row.per_fold("train_s"),
        "estimate_ms": row.per_fold("estimate_ms"),
        "examples": row.examples,
        "cut_short": row.cut_short,
        "undertrained": row.undertrained,
        "trials": run.trials,
        "searched": row.chosen,
        "train_subjects": row.train_subjects,
        "progress": row.progress,
        **scores,
        "across_seeds": _across_seeds(board, row, summaries),
        "recipe": dataset.recipe,
        "runs": [
            {**each.provenance, "fingerprint": each.fingerprint, "created": each.created}
            for each in row.runs
        ],
    }


def board_rows(boards: Sequence[Board]) -> list[dict[str, Any]]:
    """Board after board, each best first."""
    summaries = summarise_seeds(boards)
    return [_content(board, row, summaries) for board in boards for row in board.rows]
