"""What a job will take on this machine, from a few timed steps on a sample of the data."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Final

import numpy as np

from bpbench.arrays import Indices
from bpbench.errors import BpbenchError
from bpbench.evaluation.example_sources import (
    Columns,
    DemographicSource,
    SegmentSource,
    Source,
    WindowSource,
    Wrapped,
)
from bpbench.evaluation.examples import POOL_BYTES, Selection, ShardExamples
from bpbench.evaluation.jobs import EvaluationJob, is_baseline
from bpbench.execution.memory import peak_memory_bytes
from bpbench.execution.run import run_tasks
from bpbench.execution.tasks import Execution, Outcome, Task
from bpbench.models.protocol import FitSettings, Workload
from bpbench.models.registry import create_model
from bpbench.splitting.assignment import Part
from bpbench.storage.checksummed import read_json, write_json
from bpbench.storage.runs import list_runs
from bpbench.storage.segments import Segments

_SAMPLE: Final = 1_024
_PREDICTION_BYTES: Final = 80


@dataclass(frozen=True)
class Forecast:
    """Of all of a model's folds and seeds that are not stored. None where it cannot be told."""

    model: str
    jobs: int = 0
    examples: int | None = None
    """That one network would see, with no early stop."""
    estimated_s: float | None = 0.0
    job_s: float | None = 0.0
    """Of the longest job."""
    memory_bytes: int | None = None
    disk_bytes: int | None = 0


@dataclass(frozen=True)
class _SelfPaired(Wrapped):
    """Each example is its own calibration, which costs a model as much as another would."""

    segments: int

    def read(self, shard: int, rows: Indices) -> Iterator[Columns]:
        for piece in self.source.read(shard, rows):
            then: Columns = {name: piece[name] for name in ("rr_s", "hr_bpm", "pat_s")}
            then |= {"x": np.tile(piece["x"], (1, self.segments, 1)), "bp": piece["y"]}
            since = {"since_s": np.full(len(piece["y"]), 60, np.float32)}
            yield piece | {f"calibration_{name}": each for name, each in then.items()} | since


def _sample(job: EvaluationJob, folder: Path) -> tuple[ShardExamples, float, float]:
    """Examples from one shard, which are only timed; how many a window gives; and their bytes."""
    from bpbench.segmentation.shard import segment_shard, with_samples

    dataset, spec = job.split.dataset, job.entry.input
    kept = [
        sum(r.windows_kept for r in dataset.shard_records(n)) for n in range(len(dataset.shards))
    ]
    shard, table_bytes = int(np.argmax(kept)), 0
    source: Source = WindowSource(dataset)
    windows = kept[shard]
    if spec:
        path = folder / "table.h5"
        segment_shard(dataset.shard(shard), spec, False, path)
        shape, described = (spec.length, len(spec.signals)), spec.model_dump()
        segments = Segments(folder, "", "", described, shape, (path.name,), (0,), False)
        source = SegmentSource(segments, partial(with_samples, dataset, spec))
        shard, table_bytes = 0, path.stat().st_size
    source = DemographicSource(source, dataset.demographics)
    if not (rows := len(source.table(shard).key)):
        raise BpbenchError(
            "no continuous stretch of signal in the sample is long enough for one segment."
        )
    source = _SelfPaired(source, job.entry.paired) if job.entry.paired else source
    first = Selection(*np.array([[shard], [0], [min(rows, _SAMPLE)], [0]]))
    return ShardExamples(source, first), rows / windows, table_bytes / windows


def _probe(jobs: Sequence[EvaluationJob], trainings: int, path: Path) -> None:
    """In a process of its own, as the job would be."""
    job, started = jobs[0], time.monotonic()
    model = create_model(job.entry, job.threads)
    start_s = time.monotonic() - started
    result = Forecast(job.entry.name, len(jobs), None, None, None, None, None)
    if hasattr(model, "forecast"):
        windows = np.zeros(len(Part))
        for side in job.split.assignments(job.fold):
            windows += sum(np.bincount(parts, minlength=len(Part)) for _, parts in side.shards())
        with TemporaryDirectory() as folder:
            sample, each, table_bytes = _sample(job, Path(folder))
            train, validation, *tested = (each * windows[: Part.GAP]).round().astype(int).tolist()
            settings = FitSettings(job.options.budget, job.seed, Path(folder), None, job.threads)
            cost = model.forecast(sample, Workload(train, validation), settings)
        train_s = min(cost.train_s, (job.max_minutes or math.inf) * 60)
        rest_s = start_s + sum(tested) * cost.predict_s
        peak_bytes = peak_memory_bytes()
        run_bytes = cost.saved_bytes + _PREDICTION_BYTES * windows[Part.TEST]
        result = replace(
            result,
            examples=cost.examples,
            estimated_s=trainings * train_s + len(jobs) * rest_s,
            job_s=bool(trainings) * train_s + rest_s,
            memory_bytes=peak_bytes and peak_bytes + 2 * POOL_BYTES + cost.held_bytes,
            disk_bytes=int(len(jobs) * run_bytes + table_bytes * windows.sum()),
        )
    write_json(path, "forecast", asdict(result))


def forecast(jobs: Sequence[EvaluationJob], execution: Execution) -> tuple[list[Forecast], Outcome]:
    """One for each model that takes a budget, the quickest first. Nothing is stored."""
    jobs = [job for job in jobs if not is_baseline(job.entry)]
    forecasts = {job.entry.name: Forecast(job.entry.name) for job in jobs}
    trained = {run.training for run in list_runs(jobs[0].workspace)} if jobs else set()
    with TemporaryDirectory() as folder:
        tasks, results = [], {name: Path(folder, f"{at}.json") for at, name in enumerate(forecasts)}
        for name, path in results.items():
            if pending := [job for job in jobs if job.entry.name == name and not job.is_done()]:
                trainings = len({job.training(False) for job in pending} - trained)
                tasks.append(Task(name, partial(_probe, pending, trainings, path), path.exists))
        cores = max(1, execution.jobs // max((job.options.threads for job in jobs), default=1))
        outcome = run_tasks("timing", tasks, Execution(cores), Path(folder, "none"), isolate=True)
        forecasts |= {
            n: Forecast(**read_json(p, "forecast")) for n, p in results.items() if p.exists()
        }
    failed = {failure.task for failure in outcome.failed}
    known = [each for each in forecasts.values() if each.model not in failed]
    return sorted(known, key=lambda each: (each.estimated_s is None, each.estimated_s)), outcome


def slurm_time(forecasts: Sequence[Forecast]) -> str | None:
    """Twice the longest job, since a forecast can be out by that much, and five minutes more."""
    longest_s = max((each.job_s or 0 for each in forecasts), default=0)
    hours, minutes = divmod(math.ceil(2 * longest_s / 60) + 5, 60)
    return f"{hours}:{minutes:02}:00" if longest_s else None
