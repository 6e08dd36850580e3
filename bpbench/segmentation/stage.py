"""The segment stage: one task for each shard of the dataset."""

from functools import partial
from pathlib import Path
from typing import Any

from bpbench.errors import UsageError
from bpbench.execution.run import raise_failures, run_tasks
from bpbench.execution.tasks import Execution, Task
from bpbench.segmentation.spec import InputSpec
from bpbench.storage.checksummed import DamagedFileError, write_json
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import fingerprint, identity_fields
from bpbench.storage.segments import Segments, open_segment_shard, read_segments

SEGMENTATION_VERSION = 1
"""Raise it with any change to how segments are cut, so that nothing old is reused."""


def _described(spec: InputSpec) -> dict[str, Any]:
    """The spec with its defaults filled in, and without what its mode ignores."""
    ignored = {"fit"} if spec.mode == "window" else {"seconds", "cover"}
    values = identity_fields(spec) | {"points": spec.length, "cover": spec.covers}
    return {key: value for key, value in values.items() if key not in ignored}


def segments_fingerprint(dataset: Dataset, spec: InputSpec) -> str:
    return fingerprint("segments", SEGMENTATION_VERSION, dataset.fingerprint, _described(spec))


def with_inputs_of(dataset: Dataset, spec: InputSpec) -> InputSpec:
    """Return a spec that is no model's, with the signals that the dataset has."""
    return spec.model_copy(update={"signals": tuple(s for s in dataset.signals if s != "abp")})


def _cut_shard(*arguments: Any) -> None:
    from bpbench.segmentation.shard import segment_shard

    segment_shard(*arguments)


def _plan(
    dataset: Dataset, spec: InputSpec, folder: Path, has_samples: bool
) -> tuple[list[Task], list[Path]]:
    tasks, paths = [], []
    for number, shard in enumerate(dataset.shards):
        records = dataset.shard_records(number)
        if kept := sum(record.windows_kept for record in records):
            path = folder / f"{shard.first_record:06d}-{shard.records}.h5"
            how = dataset.shard(number), spec, has_samples, path
            name = f"segments from {records[0].record}"
            tasks.append(Task(name, partial(_cut_shard, *how), path.exists, kept))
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


def segment(
    dataset: Dataset, spec: InputSpec, execution: Execution, has_samples: bool = True
) -> Segments | None:
    """Cut a dataset's kept signal into a model's inputs, unless those are stored already.

    Return None if other shards or detached jobs hold some of the work. Without `has_samples`,
    only the table of segments is stored, and the samples are cut when they are read.
    """
    if lacking := [role for role in spec.needs if role not in dataset.signals]:
        raise UsageError(
            f"these segments need the {lacking[0].upper()}, which dataset '{dataset.name}' lacks.",
            "Choose a model that takes the PPG alone and does not learn the pressure's waveform.",
        )
    identity = segments_fingerprint(dataset, spec)
    folder = dataset.workspace.segments / identity
    if stored := _stored(folder):
        return stored
    if not has_samples:
        folder = folder.with_name(fingerprint(identity, "table"))
        if stored := _stored(folder):
            return stored
    tasks, paths = _plan(dataset, spec, folder, has_samples)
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
        "has_samples": has_samples,
    }
    write_json(folder / "segments.json", "segments", content)
    return read_segments(folder)
