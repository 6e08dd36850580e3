"""Stored runs with errors of a chosen size, written without training."""

from dataclasses import replace

import numpy as np

from bpbench.evaluation.inference import unanswered, with_answers
from bpbench.evaluation.provenance import new_run, provenance
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import make_split
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.runs import write_run


def store_runs(
    dataset, model, noise, settings=None, only_folds=None, bias=0.0, knows=None, **fields
):
    """With `noise` None, the model is the training mean. Otherwise it errs with that SD.

    It makes no error on the subject that it `knows`.
    """
    split, runs = make_split(dataset, settings or SplitSettings()), []
    if noise is not None:
        fields = {"budget": "quick"} | fields
    for fold in only_folds or range(split.settings.folds):
        identity = fingerprint(split.fingerprint, fold, model, noise, bias, fields)
        blank = unanswered(split, fold)
        answers = blank.predicted
        if noise is not None:
            rng = np.random.default_rng(int(identity, 16))
            answers = blank.reference + bias + rng.normal(0, noise, blank.reference.shape)
            known = np.array(blank.subjects)[blank.subject] == knows
            answers[known] = blank.reference[known]
        run = new_run(identity, model, "naive" if noise is None else "published", split, fold)
        runs.append(replace(run, provenance=provenance("test", 1), **fields))
        write_run(dataset.workspace, runs[-1], with_answers(blank, answers))
    return runs
