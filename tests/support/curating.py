"""Curates arrays in this process, by way of real WFDB files."""

import numpy as np

from bpbench.curation.checks import REASONS, make_check_set
from bpbench.curation.measures import analyse
from bpbench.curation.recipe import CURATION_VERSION, load_recipe
from bpbench.curation.stage import CurationRequest, curate
from bpbench.execution.tasks import Execution
from bpbench.sources.simulator import simulate_person
from bpbench.storage.workspace import Workspace
from tests.support.wfdb_files import Trace, write_record


def simulated(number=1, minutes=2, **options):
    person = simulate_person(number, minutes, faults=False, **options)
    return {"ecg": person.ecg.copy(), "ppg": person.ppg.copy(), "abp": person.abp.copy()}


def reasons_of(signals, recipe="standard"):
    measures = analyse({role: x.astype(np.float32) for role, x in signals.items()}).measures
    checks = make_check_set(load_recipe(recipe).limits, signals)
    return np.array(list(REASONS))[checks.reasons(measures)]


def write_signals(path, signals, fs_hz=125, **options):
    kinds = {"ecg": ("II", "mV", 2000), "ppg": ("PLETH", "NU", 2000), "abp": ("ABP", "mmHg", 64)}
    path.parent.mkdir(parents=True, exist_ok=True)
    traces = [Trace(*kinds[role], 0, samples) for role, samples in signals.items()]
    write_record(path, fs_hz, traces, **options)


def curate_folder(
    folder, workspace, recipe="standard", db="local", name="data", version=CURATION_VERSION
):
    request = CurationRequest(name, db, folder, load_recipe(recipe, version=version))
    return curate(Workspace(workspace), request, Execution())


def curate_signals(tmp_path, records, recipe="standard"):
    for name, signals in records.items():
        write_signals(tmp_path / "source" / name, signals)
    return curate_folder(tmp_path / "source", tmp_path / "workspace", recipe)


def kept_indices(dataset, record=0):
    key = dataset.windows().key
    return (key[key >> 32 == record] & 0xFFFFFFFF).tolist()
