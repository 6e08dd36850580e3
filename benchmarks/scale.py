"""Times listing, planning, gathering and splitting at MIMIC-III's size, on simulated files.

    python -m benchmarks.scale [--records 68000] [--windows 100000000] [--folder DIR]

The source is a MIMIC-III tree with real master headers. No step opens a segment, so a record's
later segments are hard links to its first. The shards hold whole window tables and sketches (of
random beats), but share one file of noise as their signals. Some records repeat an earlier one,
and the gather must find just those. Each step runs in a new process. The full size needs about
12 GB of disk, which is freed at the end.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bpbench.arrays import WINDOW_S, WINDOW_SAMPLES
from bpbench.curation import batch as batching
from bpbench.curation.checks import REASONS
from bpbench.curation.receipts import CuratedRecord, Receipt, write_receipt
from bpbench.curation.recipe import load_recipe
from bpbench.execution.sharding import assign
from bpbench.signals.likeness import BEAT_SAMPLES, typical_beat
from bpbench.sources.listing import list_records
from bpbench.sources.recording import ReadOptions
from bpbench.storage.checksummed import write_hdf5
from bpbench.storage.hdf5 import write_columns
from bpbench.storage.workspace import Workspace

_SIGNALS = (("II", "mV"), ("PLETH", "NU"), ("ABP", "mmHg"))
_REPEAT_EVERY = 10
"""Every tenth shard begins with the samples that the shard before it begins with."""
_LEAST_WINDOWS = 40


def _header(name: str, frames: int, file: str) -> str:
    lines = [f"{file} 80 1/{unit} 8 0 0 0 0 {signal}\n" for signal, unit in _SIGNALS]
    return f"{name} 3 125 {frames}\n{''.join(lines)}"


def _write_source(root: Path, records: int, windows: int, segments: int) -> None:
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1, records)
    lengths = _LEAST_WINDOWS + rng.multinomial(
        windows - _LEAST_WINDOWS * records, shares / shares.sum()
    )
    for index, length in enumerate(lengths.tolist()):
        subject, number = f"p{index // 2:06d}", 3_000_000 + index
        folder = root / subject[:3] / subject
        folder.mkdir(parents=True, exist_ok=True)
        master = f"{subject}-2150-0{1 + index % 2}-01-00-00"
        lines = [f"{master}/{segments + 1} 3 125 {length * WINDOW_SAMPLES}", f"{number}_layout 0"]
        (folder / f"{number}_layout.hea").write_text(_header(f"{number}_layout", 0, "~"))
        for part in range(segments):
            name = f"{number}_{part + 1:04d}"
            frames = (length * WINDOW_SAMPLES + part) // segments
            lines.append(f"{name} {frames}")
            if part:
                for suffix in (".hea", ".dat"):
                    os.link(f"{folder}/{number}_0001{suffix}", f"{folder}/{name}{suffix}")
                continue
            (folder / f"{name}.hea").write_text(_header(name, frames, f"{name}.dat"))
            with (folder / f"{name}.dat").open("wb") as file:
                file.truncate(3 * frames)
        (folder / f"{master}.hea").write_text("\n".join(lines) + "\n")


def _sketch(seed: int, record: int, windows: int) -> dict[str, Any]:
    from bpbench.signals.sketch import sketch

    parts = []
    interval = int(np.clip(np.random.default_rng(seed).normal(90, 15), 45, 150))
    beats = np.arange(0, windows * WINDOW_SAMPLES, interval)
    for family in (0, 1):
        strength = np.random.default_rng([seed, family]).random(len(beats), np.float32)
        parts.append(sketch(beats, strength, family))
    key, sample = map(np.concatenate, zip(*parts, strict=True))
    return {"key": key, "record": np.full(len(key), record, np.int32), "sample": sample}


def _write_shard(path: Path, lengths: list[int], seeds: list[int], noise: Path) -> None:
    rows = sum(lengths)
    sketches = [_sketch(seeds[record], record, length) for record, length in enumerate(lengths)]
    windows = {
        "record": np.repeat(np.arange(len(lengths), dtype=np.int32), lengths),
        "index": np.concatenate([np.arange(length, dtype=np.int32) for length in lengths]),
        "reason": np.zeros(rows, np.uint8),
        "labels": np.tile(np.float32([120, 70, 87]), (rows, 1)),
        **dict.fromkeys(("hr_bpm", "pat_s", "irregularity"), np.ones(rows, np.float32)),
    }
    with write_hdf5(path, "dataset-shard") as file:
        file.attrs.update(channels="ecg,ppg,abp", reasons=",".join(REASONS))
        write_columns(file.create_group("windows"), windows)
        columns = {name: np.concatenate([one[name] for one in sketches]) for name in sketches[0]}
        write_columns(file.create_group("sketch"), columns)
        for name in ("scale", "offset"):
            file.create_dataset(f"windows/{name}", (rows, 3), np.float32, fillvalue=0.001)
        file["signals"] = h5py.ExternalLink(str(noise), "signals")
        file["records/first_row"] = np.cumsum([0, *lengths])
        shapes = (np.random.default_rng(seed).normal(size=(3, BEAT_SAMPLES)) for seed in seeds)
        file["records/beat"] = np.array([typical_beat(shape) for shape in shapes])


def _plan(folder: Path) -> list[batching.CurationBatch]:
    recipe = load_recipe("standard")
    options = ReadOptions({}, None, recipe.ecg_leads)
    records = list_records("mimic3", folder / "source", options).records
    like = batching.CurationBatch(Workspace(folder / "work").dataset_shards, (), recipe, options)
    return batching.plan_batches(like, records)


def _write_shards(folder: Path) -> int:
    """Leave what the tasks of `curate` would. Returns how many records repeat another."""
    batches = _plan(folder)
    lengths = [[ref.size_bytes // (3 * WINDOW_SAMPLES) for ref in b.records] for b in batches]
    with h5py.File(folder / "noise.h5", "w") as file:
        shape = (max(map(sum, lengths)), 3, WINDOW_SAMPLES)
        file["signals"] = np.random.default_rng(0).integers(-9999, 9999, shape, np.int16)
    for number, (batch, windows) in enumerate(zip(batches, lengths, strict=True)):
        seeds = [(number << 20) + record for record in range(len(windows))]
        seeds[0] -= (number % _REPEAT_EVERY == 1) << 20
        name = f"{batch.key}-{'0' * 16}.h5"
        _write_shard(batch.folder / name, windows, seeds, folder / "noise.h5")
        entries = tuple(
            CuratedRecord(
                **dict.fromkeys(("record", "digest", "kept_digest"), ref.record),
                channels={"ecg": ["II"], "ppg": ["PLETH"], "abp": ["ABP"]},
                duration_s=float(length * WINDOW_S),
                windows={"kept": length},
                subject=None,
                start_time=None,
                simulated=True,
                losses=[],
            )
            for ref, length in zip(batch.records, windows, strict=True)
        )
        write_receipt(batch.receipt_path, Receipt(name, entries, batch.stamp()))
    return len(range(1, len(batches), _REPEAT_EVERY))


def _step(options: argparse.Namespace) -> dict[str, int]:
    folder = options.folder
    if options.step == "generate":
        _write_source(folder / "source", options.records, options.windows, options.segments)
        return {"repeats": _write_shards(folder)}
    if options.step == "list":
        return {"records": len(list_records("mimic3", folder / "source", ReadOptions()).records)}
    batches = _plan(folder)
    assign([sum(ref.size_bytes for ref in batch.records) for batch in batches], 1000)
    return {"shards": len(batches), "done": sum(batch.is_done() for batch in batches)}


def _measure(name: str, *args: object) -> Any:
    began = time.monotonic()
    with subprocess.Popen([sys.executable, *map(str, args)], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{name} failed")
    seconds, cpu_s = time.monotonic() - began, usage.ru_utime + usage.ru_stime
    peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{name:<38}{seconds:>9.1f}{cpu_s:>9.1f}{peak_gb:>9.2f}", flush=True)
    return json.loads(output)


def _measure_all(folder: Path, options: argparse.Namespace) -> None:
    sizes = [f"--{name}={getattr(options, name)}" for name in ("records", "windows", "segments")]
    step = [__file__, *sizes, "--folder", folder, "--step"]
    where = ["--json", "--workspace", folder / "work"]
    print(f"{'simulated':<38}{'seconds':>9}{'CPU s':>9}{'peak GB':>9}")
    planted = _measure("(making the files)", *step, "generate")["repeats"]
    _measure("list", *step, "list")
    plan = _measure("list, plan, look for changes", *step, "plan")
    if plan["done"] != plan["shards"]:
        sys.exit("the simulated receipts are not what `curate` writes")
    curate = ["-m", "bpbench", "curate", "--db", "mimic3", "--from", folder / "source", *where]
    dataset = _measure("curate: all that, and gather", *curate)
    _measure("curate again, with nothing to do", *curate)
    for protocol in ("subject", "calibrated", "temporal", "random"):
        _measure(f"split: {protocol}", "-m", "bpbench", "split", "--protocol", protocol, *where)
    found = len(dataset["overlaps"])
    print(
        f"{dataset['records']:,} records of {options.segments} segments, "
        f"{dataset['windows_total']:,} windows, {plan['shards']:,} shards; "
        f"{found} of {planted} planted repeats found"
    )
    if (dataset["windows_total"], found) != (options.windows, planted):
        sys.exit("the gathered dataset is not the one that was simulated")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=68_000)
    parser.add_argument("--windows", type=int, default=100_000_000)
    parser.add_argument("--segments", type=int, default=100, help="signal files in each record")
    parser.add_argument("--folder", type=Path, help="where to put the files meanwhile")
    parser.add_argument("--step", choices=("generate", "list", "plan"), help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.windows < _LEAST_WINDOWS * options.records:
        parser.error(f"give at least {_LEAST_WINDOWS} windows a record")
    if options.step:
        print(json.dumps(_step(options)))
        return
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        _measure_all(Path(folder).absolute(), options)


if __name__ == "__main__":
    main()
