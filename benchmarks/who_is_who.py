"""How well guessed subjects keep look-alikes together and strangers apart, and how long they take.

    bpbench curate --db uci --from DIR && python benchmarks/who_is_who.py [--workspace DIR]

There are no true ids, so two stand-ins are used. Look-alikes are records at most 60 numbers apart
whose mean ECG beats, less the mean of all, correlate above 0.9. That is not the measure by which
records are grouped. Strangers are records of different parts, or over 300 numbers apart.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from bpbench.arrays import WINDOW_SAMPLES
from bpbench.curation.people import RecordIdentity, group_records
from bpbench.signals import likeness
from bpbench.storage.datasets import by_numbers, open_dataset
from bpbench.storage.windows import key_record
from bpbench.storage.workspace import Workspace


def mean_beats(dataset):
    """Of the kept windows, from 0.24 s before the R peak to 0.48 s after, at unit height."""
    for number, info in enumerate(dataset.shards):
        with dataset.shard(number).open() as shard:
            ecg, at = shard.signals(0, shard.rows)[:, 0].ravel(), shard.beats("r_peaks")
            table = shard.windows("reason", "record")
        at = at[(table["reason"][at // WINDOW_SAMPLES] == 0) & (at >= 30) & (at < len(ecg) - 60)]
        for record in range(info.records):
            own = at[table["record"][at // WINDOW_SAMPLES] == record]
            beat = np.nanmean(ecg[own[:, None] + np.arange(-30, 60)], axis=0) if len(own) else None
            yield None if beat is None else (beat - beat.mean()) / np.ptp(beat)


def unnamed(names):
    return [RecordIdentity(name, name, is_patient_id=False, numbered=False) for name in names]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workspace", type=Path, default=Path("bpbench-work"))
    dataset = open_dataset(Workspace(parser.parse_args().workspace), "uci")
    means, beats = list(mean_beats(dataset)), dataset.typical_beats()
    used = [at for at, record in enumerate(dataset.records) if record.windows_kept]
    names = [record.record for record in dataset.records]
    part, number = np.array([by_numbers(names[at])[0][-2:] for at in used]).T
    shapes = np.array([means[at] for at in used])
    pairs, same_part = np.triu(np.ones((len(used),) * 2, bool), 1), part[:, None] == part
    apart = np.where(same_part, abs(number[:, None] - number), np.inf)
    alike = pairs & (apart <= 60) & (np.corrcoef(shapes - shapes.mean(axis=0)) > 0.9)
    strangers = pairs & (apart > 300)

    shuffled = np.random.default_rng(0).permutation(len(names))
    groupings = {
        "subjects": [record.subject for record in dataset.records],
        "people": [record.person for record in dataset.records],
        "subjects, as own files": group_records(unnamed(names), [], beats)[0],
        "subjects, names shuffled": group_records(unnamed(map(str, shuffled)), [], beats)[0],
    }
    print(f"{len(used):,} records, {alike.sum():,} look-alike pairs")
    print(f"{'':<26}{'groups':>7}{'largest':>9}{'look-alikes parted':>20}{'strangers joined':>18}")
    joined_by = {}
    for title, ids in groupings.items():
        group = np.unique(np.array(ids)[used], return_inverse=True)[1]
        joined, sizes = group[:, None] == group, np.bincount(group)
        joined_by[title] = joined
        shares = f"{1 - joined[alike].mean():>20.1%}{joined[strangers].mean():>18.2%}"
        print(f"{title:<26}{len(sizes):>7}{sizes.max():>9}{shares}")

    windows = dataset.windows()
    sbp = np.array([windows.labels[key_record(windows.key) == at, 0].mean() for at in used])
    steps, (subject, person) = (
        abs(sbp[:, None] - sbp),
        (joined_by[t] for t in ("subjects", "people")),
    )
    kinds = {"one person": person, "one subject only": subject & ~person, "two subjects": ~subject}
    found = ", ".join(
        f"{name} {steps[kind & (apart == 1)].mean():.1f}" for name, kind in kinds.items()
    )
    print(f"\nSBP difference of strangers: {steps[strangers].mean():.1f}. Of neighbours: {found}")

    first, second = (np.array(used)[rows] for rows in np.nonzero(pairs & ~same_part))
    first, second = first[::7], second[::7]
    distance = likeness.distances(beats[first], beats[second])
    chances = likeness.chance(distance, likeness.unrelated_scale(beats))
    found = ", ".join(f"{np.mean(chances < p):.1e} at {p:.0e}" for p in (1e-2, 1e-3, 1e-4))
    print(f"Pairs from different parts that are as alike as a given chance: {found}\n")

    random, seen = np.random.default_rng(0), beats[used].astype(float)
    for count in (5_000, 20_000, 80_000):
        mixed = seen[random.integers(len(seen), size=(3, count))].sum(axis=0)
        mixed += random.normal(0, 30, mixed.shape)
        mixed *= np.linalg.norm(seen[0]) / np.linalg.norm(mixed, axis=1, keepdims=True)
        started = time.perf_counter()
        subjects = group_records(unnamed(map(str, range(count))), [], mixed.astype(np.int16))[0]
        spent_s = time.perf_counter() - started
        print(f"{count:>7,} simulated strangers: {len(set(subjects)):,} subjects, {spent_s:.1f} s")


if __name__ == "__main__":
    main()
