import h5py
import numpy as np
import pytest
from scipy.signal import butter, find_peaks, sosfiltfilt

from bpbench.execution.tasks import Execution
from bpbench.segmentation import cutting
from bpbench.segmentation import shard as shard_module
from bpbench.segmentation.spec import InputSpec
from bpbench.segmentation.stage import segment
from bpbench.storage.segments import open_segment_shard
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import curate_signals, kept_indices, simulated

SIGNALS = simulated(1, 3)
for start_s in (61, 71):
    SIGNALS["ppg"][start_s * 125 : start_s * 125 + 200] = np.nan


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return curate_signals(tmp_path_factory.mktemp("segment"), {"r": SIGNALS})


def cut(dataset, **spec):
    segments = segment(dataset, InputSpec(**spec), Execution())
    with open_segment_shard(segments.shards[0]) as shard:
        found = shard.read(np.arange(len(shard)))
        return found["x"], shard.table(), found.get("abp")


def test_default_segments_are_the_scoring_windows(dataset):
    x, table, _ = cut(dataset)
    assert table.key.tolist() == kept_indices(dataset) and x.shape[1:] == (625, 2)
    np.testing.assert_allclose(table.y, dataset.windows().labels, atol=0.02)
    np.testing.assert_allclose([-x.min(axis=1), x.max(axis=1)], 1, atol=1e-4)


@pytest.mark.parametrize(
    "spec",
    [
        {"mode": "beatpair"},
        {"seconds": 2},
        {"seconds": 3.3},
        {"seconds": 8, "cover": False},
        {"seconds": 30},
    ],
)
def test_no_segment_reaches_into_a_dropped_window(dataset, spec):
    x, table, _ = cut(dataset, **spec)
    kept = set(kept_indices(dataset))
    assert not {12, 14} & kept and np.isfinite(x).all() and len(x) > 15
    for start, stop in zip(table.start, table.stop, strict=True):
        assert set(range(start // 625, (stop - 1) // 625 + 1)) <= kept


def test_a_beat_pair_is_two_cycles_stretched_to_200_points(dataset):
    x, table, _ = cut(dataset, mode="beatpair", scale="none")
    assert x.shape[1:] == (200, 2)
    np.testing.assert_allclose(
        table.rr_s.sum(axis=1) * 125, table.stop - 1 - table.start, rtol=1e-5
    )
    for row in (0, 50, -1):
        at = np.linspace(table.start[row], table.stop[row] - 1, 200)
        expected = np.interp(at, np.arange(len(SIGNALS["ecg"])), SIGNALS["ecg"])
        np.testing.assert_allclose(x[row, :, 0], expected, atol=2e-3)
        assert min(abs(x[row, 0, 0]), abs(x[row, -1, 0])) > 0.5 * np.abs(expected).max()


def test_a_padded_beat_pair_is_scaled_before_the_zeros_are_added(dataset):
    x, table, _ = cut(dataset, mode="beatpair", fit="pad", points=300, scale="zscore")
    length = table.stop[0] - table.start[0]
    assert length < 300 and not x[0, length:].any()
    np.testing.assert_allclose(x[0, :length].std(axis=0), 1, atol=1e-3)


def test_a_long_input_covers_each_window_and_mirrors_a_short_stretch(dataset):
    x, table, _ = cut(dataset, seconds=12, scale="none", signals=["ppg"])
    assert table.key.tolist() == kept_indices(dataset)
    assert (table.start[5], table.stop[5]) == (5 * 625 - 438, 5 * 625 + 1062)
    expected = np.pad(SIGNALS["ppg"][13 * 625 : 14 * 625], (437, 438), "reflect")
    np.testing.assert_allclose(x[table.key == 13][0, :, 0], expected, atol=1e-3)


def test_filters_run_over_a_stretch_and_never_across_a_gap(dataset, monkeypatch):
    monkeypatch.setattr(shard_module, "_BLOCK_ROWS", 4)
    x, table, _ = cut(dataset, scale="none", filters={"ppg": {"low_hz": 0.5, "high_hz": 20}})
    sos = butter(2, [0.5, 20], "band", fs=125, output="sos")
    expected = sosfiltfilt(sos, SIGNALS["ppg"][: 12 * 625], padlen=125)
    np.testing.assert_allclose(x[table.key < 12, :, 1].ravel(), expected, atol=2e-3)


def test_labels_follow_the_specs_rule_and_the_waveform_is_in_mmhg(dataset):
    abp = SIGNALS["abp"][625:1250]
    _, extremes, waveform = cut(dataset, label="extremes", waveform=True)
    np.testing.assert_allclose(extremes.y[1], [abp.max(), abp.min(), abp.mean()], atol=0.03)
    np.testing.assert_allclose(waveform[1], abp, atol=0.03)
    peaks = find_peaks(SIGNALS["abp"][:1500], prominence=15)[0]
    last = SIGNALS["abp"][peaks[peaks < 1250][-1]]
    assert cut(dataset, label="last-beat")[1].y[1, 0] == pytest.approx(last, abs=0.03)


def test_a_lower_rate_keeps_the_shape(dataset):
    x = cut(dataset, points=250, scale="none", signals=["ppg"])[0]
    expected = np.interp(625 + np.arange(250) * 2.5, np.arange(2000), SIGNALS["ppg"][:2000])
    np.testing.assert_allclose(x[1, :, 0], expected, atol=0.03 * np.ptp(expected))


def test_the_command_writes_chunked_shards_once(dataset):
    flags, root = ("segment", "--mode", "beatpair"), dataset.workspace.root
    facts = bpbench_json(*flags, workspace=root)
    with h5py.File(facts["shards"][0]) as file:
        assert list(file["x"].shape) == facts["shape"] == [facts["segments"], 200, 2]
        assert file["x"].chunks
    written = {path: path.stat().st_mtime_ns for path in root.rglob("*.*")}
    assert bpbench_json(*flags, workspace=root) == facts
    assert {path: path.stat().st_mtime_ns for path in root.rglob("*.*")} == written


@pytest.mark.parametrize(
    ("flags", "exit_code", "message"),
    [
        (["--seconds", "0"], 2, "0.5 to 120"),
        (["--seconds", "120"], 1, "long enough"),
        (["--model", "kamanditya2023"], 2, "kamanditya2024"),
        (["--model", "mean"], 2, "takes no segments"),
    ],
)
def test_bad_input_is_named(dataset, flags, exit_code, message):
    done = bpbench("segment", *flags, workspace=dataset.workspace.root, exit_code=exit_code)
    assert message in done.stderr


def test_padding_before_the_scaling_moves_the_zeros():
    signal, spans = np.linspace(1, 3, 100, dtype=np.float32)[None], (np.array([0]), np.array([100]))
    found = {}
    for fit in ("pad", "pad-then-scale"):
        counts, scale = cutting.cut(
            signal, *spans, InputSpec(mode="beatpair", signals=("ppg",), fit=fit)
        )
        found[fit] = (counts[0, [0, 99, 150], 0] * scale[0]).tolist()
    assert found["pad"] == pytest.approx([-1, 1, 0], abs=1e-3)
    assert found["pad-then-scale"] == pytest.approx([-1 / 3, 1, -1], abs=1e-3)
