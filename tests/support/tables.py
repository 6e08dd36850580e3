"""Datasets that hold a table of windows and no signals, written without curating."""

import numpy as np

from bpbench.arrays import WINDOW_S
from bpbench.signals.likeness import typical_beat
from bpbench.storage.checksummed import write_hdf5
from bpbench.storage.datasets import Dataset, RecordInfo, ShardInfo, write_dataset
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.hdf5 import write_columns
from bpbench.storage.workspace import Workspace


def _columns(position, kept, rng):
    count = len(kept)
    sbp = rng.uniform(95, 160) + np.cumsum(rng.normal(0, 1, count))
    dbp = 0.5 * sbp + rng.normal(0, 2, count)
    return {
        "record": np.full(count, position, np.int32),
        "index": np.arange(count, dtype=np.int32),
        "reason": (~kept).astype(np.uint8),
        "labels": np.column_stack([sbp, dbp, (sbp + 2 * dbp) / 3]).round(2).astype(np.float32),
        "hr_bpm": rng.uniform(55, 110, count).astype(np.float32),
        "pat_s": (0.5 - sbp / 600 + rng.normal(0, 0.005, count)).astype(np.float32),
        "irregularity": rng.uniform(0, 0.15, count).astype(np.float32),
    }


def write_table_dataset(root, records, name="tables", per_shard=3, drop=0.0, seed=0, **fields):
    """`records` maps a record's name to (subject, windows), then perhaps start time and person."""
    workspace, rng = Workspace(root), np.random.default_rng(seed)
    identity = fingerprint(records, drop, seed)
    names, infos, shards = sorted(records), [], []
    for first in range(0, len(names), per_shard):
        tables = []
        for position, record in enumerate(names[first : first + per_shard]):
            subject, count, start_time, person = (*records[record], None, None)[:4]
            kept = rng.random(count) >= drop
            tables.append(_columns(position, kept, rng))
            infos.append(
                RecordInfo(
                    record=record,
                    subject=subject,
                    source_subject=subject,
                    digest=fingerprint(record, count, seed),
                    channels={},
                    start_time=start_time,
                    duration_s=float(count * WINDOW_S),
                    windows_kept=int(kept.sum()),
                    dropped={},
                    repeats=[],
                    person=person,
                )
            )
        shards.append(ShardInfo(f"{identity}-{per_shard}-{first}.h5", first, len(tables)))
        with write_hdf5(workspace.dataset_shards / shards[-1].file, "dataset-shard") as file:
            columns = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
            write_columns(file.create_group("windows"), columns)
            file["records/first_row"] = np.cumsum([0, *(len(table["index"]) for table in tables)])
            strangers = np.random.default_rng([seed, first]).normal(size=(len(tables), 3, 80))
            file["records/beat"] = np.array([typical_beat(beats) for beats in strangers])
    defaults = {
        "db": "local",
        "recipe": {"name": "standard"},
        "algorithm_version": 1,
        "simulated": True,
        "subjects_guessed": False,
        "skipped": [],
        "overlaps": [],
    }
    dataset = Dataset(
        workspace, name, identity, records=tuple(infos), shards=tuple(shards), **defaults | fields
    )
    write_dataset(dataset)
    return dataset


def cohort(subjects=10, windows=40, records=1):
    return {
        f"s{subject:02}/r{record}": (f"s{subject:02}", windows)
        for subject in range(subjects)
        for record in range(records)
    }
