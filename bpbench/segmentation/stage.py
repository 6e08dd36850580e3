"""The segment stage: one task for each shard of the dataset."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bpbench.execution.run import raise_failures, run_tasks
from bpbench.execution.tasks import Execution, Task
from bpbench.segmentation.spec import InputSpec
from bpbench.storage.checksummed import DamagedFileError, write_json
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.segments import Segments, open_segment_shard, read_segments

SEGMENTATION_VERSION = 1
"""Raise it with any change to how segments are cut, so that nothing old is reused."""


def _described(spec: InputSpec) -> dict[str, Any]:
    """The spec with its defaults filled in, and without what its mode ignores."""
    ignored = {"fit"} if spec.mode == "window" else {"seconds", "cover"}
    values = spec.model_dump(mode="json") | {"points": spec.length, "cover": spec.covers}
    return {key: value for key, value in values.items() if key not in ignored}


def segments_fingerprint(dataset: Dataset, spec: InputSpec) -> str:
    return fingerprint("segments", SEGMENTATION_VERSION, dataset.fingerprint, _described(spec))


@dataclass(frozen=True)
class _ShardToCut:
    dataset_shard: Path
    first_record: int
    left_out: list[list[list[int]]]
    spec: InputSpec
    as_published: bool
    path: Path

    def run(self) -> None:
        from bpbench.segmentation.shard import segment_shard

        segment_shard(**vars(self))


def _plan(dataset: Dataset, spec: InputSpec, folder: Path) -> tuple[list[Task], list[Path]]:
    tasks, paths = [], []
    for number, shard in enumerate(dataset.shards):
        records = dataset.shard_records(number)
        if kept := sum(record.windows_kept for record in records):
            path = folder / f"{shard.first_record:06d}-{shard.records}.h5"
            source, left_out = dataset.shard_path(number), [record.left_out for record in records]
            job = _ShardToCut(
                source, shard.first_record, left_out, spec, dataset.as_published, path
            )
            tasks.append(Task(f"segments from {records[0].record}", job.run, path.exists, kept))
            paths.append(path)
    return tasks, paths


def _stored(folder: Path) -> Segments | None:
    try:
        segments = read_segments(folder)
    except (FileNotFoundError, DamagedFileError):
        return None
    return segments if all(path.exists() for path in segments.shards) else None


def _count(path: Path) -> int:
    with open_segment_shard(path) as shard:
        return len(shard)


def segment(dataset: Dataset, spec: InputSpec, execution: Execution) -> Segments | None:
    """Return the segments; or None, if other shards or detached jobs hold some of the work."""
    identity = segments_fingerprint(dataset, spec)
    folder = dataset.workspace.segments / identity
    if stored := _stored(folder):
        return stored
    tasks, paths = _plan(dataset, spec, folder)
    outcome = run_tasks("segment", tasks, execution, dataset.workspace.jobs)
    raise_failures("segment", outcome)
    if outcome.partial:
        return None
    content = {
        "fingerprint": identity,
        "dataset": dataset.fingerprint,
        "spec": _described(spec),
        "shape": [spec.length, len(spec.signals)],
        "files": [path.name for path in paths],
        "counts": [_count(path) for path in paths],
    }
    write_json(folder / "segments.json", "segments", content)
    return read_segments(folder)
