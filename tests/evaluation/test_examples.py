import tempfile
import tracemalloc
from itertools import combinations, islice
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bpbench.arrays import WINDOW_SAMPLES
from bpbench.evaluation.example_sources import SegmentSource, WindowSource
from bpbench.evaluation.examples import ShardExamples, part_examples, select
from bpbench.splitting.assignment import Part
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import make_split
from tests.support.segments import numbers, write_numbered_segments
from tests.support.tables import cohort, write_table_dataset

PARTS = [Part.TRAIN, Part.VALIDATION, Part.CALIBRATION, Part.TEST]
SMALL_POOL, LARGE_POOL = 60_000, 1 << 26


def training(root, pool_bytes, protocol="random", subjects=12, per_shard=3):
    dataset = write_table_dataset(root, cohort(subjects), per_shard=per_shard, drop=0.1)
    source = SegmentSource(write_numbered_segments(dataset))
    side = make_split(dataset, SplitSettings(protocol)).training(0)
    return ShardExamples(source, select(source, side, [Part.TRAIN], ())[0], pool_bytes)


def first(examples, count, size, seed=0, skip=0):
    return numbers(islice(examples.shuffled(size, seed, skip), count // size + 1))[:count]


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from(["subject", "calibrated", "temporal", "random"]),
    st.integers(0, 1000),
    st.integers(60, 2500),
)
def test_a_segment_belongs_to_the_one_part_that_holds_it_or_under_random_its_centre(
    protocol, seed, samples
):
    with tempfile.TemporaryDirectory() as folder:
        dataset = write_table_dataset(Path(folder), cohort(5, 30, records=2), drop=0.05, seed=seed)
        source = SegmentSource(write_numbered_segments(dataset, samples, step=200))
        side = make_split(dataset, SplitSettings(protocol, seed)).training(0)
        part_of = {
            (key >> 32, key & 0xFFFFFFFF): part
            for windows, parts in side.shards()
            for key, part in zip(windows.key.tolist(), parts.tolist(), strict=True)
        }
        expected = {part: [] for part in Part}
        for table in map(source.table, range(len(dataset.shards))):
            for record, start in zip((table.key >> 32).tolist(), table.start.tolist(), strict=True):
                held = (
                    [samples // 2]
                    if protocol == "random"
                    else [*range(0, samples, 50), samples - 1]
                )
                touched = {part_of[record, (start + at) // WINDOW_SAMPLES] for at in held}
                centre = part_of[record, (start + samples // 2) // WINDOW_SAMPLES]
                if centre == Part.TEST:
                    touched -= {Part.GAP, Part.CALIBRATION}
                if len(touched) == 1:
                    expected[touched.pop()].append((record, start))
        found = [numbers(each.sweep(100)) for each in part_examples(source, side, PARTS)]
    assert found == [expected[part] for part in PARTS]
    if protocol != "random":
        used = {
            part: {(r, at) for r, start in own for at in range(start, start + samples, 25)}
            for part, own in zip(PARTS, found, strict=True)
        }
        sharing = [{a, b} for a, b in combinations(used, 2) if used[a] & used[b]]
        assert sharing in ([], [{Part.CALIBRATION, Part.TEST}])


@pytest.mark.parametrize("pool_bytes", [SMALL_POOL, LARGE_POOL])
def test_each_epoch_holds_every_example_once_in_a_new_order(tmp_path, pool_bytes):
    examples = training(tmp_path, pool_bytes)
    count, ordered = len(examples), numbers(examples.sweep(77))
    drawn = first(examples, 2 * count, 50)
    assert sorted(drawn[:count]) == sorted(drawn[count:]) == ordered
    assert len(set(ordered)) == count
    assert drawn[:count] != drawn[count:]
    assert first(examples, count, 50, seed=1) != drawn[:count]


@pytest.mark.parametrize("pool_bytes", [SMALL_POOL, LARGE_POOL])
def test_the_order_ignores_batch_size_resuming_and_the_packing_of_shards(tmp_path, pool_bytes):
    examples = training(tmp_path / "a", pool_bytes)
    drawn = first(examples, 4000, 32)
    assert first(examples, 4000, 3001) == drawn
    assert first(training(tmp_path / "b", pool_bytes, per_shard=5), 4000, 32) == drawn
    for skip in (1, 700, len(examples), len(examples) + 650):
        assert first(examples, 500, 64, skip=skip) == drawn[skip : skip + 500]


def test_segments_may_be_packed_otherwise_than_their_dataset(tmp_path):
    records = cohort() | {"s04/empty": ("s04", 0)}
    found = []
    for per_shard in (1, 4):
        dataset = write_table_dataset(tmp_path / str(per_shard), records, per_shard=per_shard)
        side = make_split(dataset, SplitSettings("temporal")).training(0)
        found.append((SegmentSource(write_numbered_segments(dataset)), side))
    drawn = [
        numbers(part_examples(source, side, [Part.TEST])[0].sweep(100))
        for source, _ in found
        for _, side in found
    ]
    assert drawn[0]
    assert drawn == [drawn[0]] * 4


def test_batches_are_full_and_mix_many_subjects(tmp_path):
    examples = training(tmp_path, 4 * SMALL_POOL, subjects=60)
    batches = [numbers([batch]) for batch in islice(examples.shuffled(32, 0), 200)]
    assert {len(batch) for batch in batches} == {32}
    assert min(len({record for record, _ in batch}) for batch in batches) >= 12


def test_a_limited_sweep_is_spread_over_the_whole_part(tmp_path):
    examples = training(tmp_path, SMALL_POOL)
    ordered = numbers(examples.sweep(500))
    places = [ordered.index(found) for found in numbers(examples.sweep(7, limit=40))]
    assert len(places) == 40
    assert np.ptp(np.diff([-len(ordered) / 80, *places])) <= 2
    assert numbers(examples.sweep(500, limit=10**6)) == ordered


def test_label_moments_are_those_of_the_part(tmp_path):
    examples = training(tmp_path, SMALL_POOL, "subject")
    labels = np.concatenate([batch.y for batch in examples.sweep(100)]).astype(float)
    np.testing.assert_allclose(examples.label_moments(), [labels.mean(0), labels.std(0)], rtol=1e-6)


def test_a_model_that_alters_a_batch_does_not_alter_the_next_epoch(tmp_path):
    examples = training(tmp_path, LARGE_POOL)
    before = numbers(examples.sweep(100))
    for batch in examples.sweep(100):
        batch.inputs.x[:] = 0
    assert numbers(examples.sweep(100)) == before


@pytest.mark.slow
def test_memory_stays_flat_when_the_data_grows_tenfold(tmp_path):
    def peak(subjects):
        examples = training(tmp_path / str(subjects), SMALL_POOL, "subject", subjects)
        tracemalloc.start()
        for _ in islice(examples.shuffled(32, 0), len(examples) // 32):
            pass
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(120) < 1.5 * peak(12)


def test_a_model_without_an_input_gets_one_example_per_window(tmp_path):
    dataset = write_table_dataset(tmp_path, cohort(), drop=0.2)
    side = make_split(dataset, SplitSettings("random")).training(0)
    (examples,) = part_examples(WindowSource(dataset), side, [Part.TEST])
    (batch,) = examples.sweep(1000)
    labels = np.concatenate([w.labels[parts == Part.TEST] for w, parts in side.shards()])
    np.testing.assert_array_equal(batch.y, labels)
    assert batch.inputs.x.shape == (len(labels), 0, 0)
