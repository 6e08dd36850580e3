import json

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bpbench.sources.formats import matrix
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import ReadOptions
from tests.support.recordings import assert_holds, laid_out, rate, read, refusal, waves

NONE = ReadOptions()
WAVES = waves()
MATRIX = np.stack(list(WAVES.values()))
NAMES = ["II", "PLETH", "ABP"]
MS = np.arange(1000) * 8
DATES = np.datetime64("2024-03-01T23:59:57", "ns") + MS.astype("m8[ms]")
KPA = WAVES["abp"] / 7.500617
WINDOWS = {role: np.tile(values, (3, 1)) for role, values in WAVES.items()}


def structured(**columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def save_h5(path, items):
    """`a@b` is the attribute `b` of `a`."""
    with h5py.File(path, "w") as file:
        for key, value in items.items():
            name, _, attribute = key.partition("@")
            if attribute:
                file[name or "/"].attrs[attribute] = value
            else:
                file[name] = value


def save_parquet(path, items):
    columns = {key: value for key, value in items.items() if key[0] != "@"}
    metadata = {key[1:]: value for key, value in items.items() if key[0] == "@"}
    pq.write_table(pa.table(columns, metadata=metadata), path, row_group_size=170)


def save(folder, kind, items):
    path = folder / f"a.{kind}"
    savers = {"h5": save_h5, "parquet": save_parquet, "npy": np.save}
    savers.get(kind, lambda path, items: np.savez(path, **items))(path, items)
    return path


def pandas_index(**index):
    return json.dumps({"index_columns": [{"kind": "range", **index}], "columns": []})


READ = {
    "npy fields": structured(t=MS / 1000, **WAVES),
    "npy dates": structured(when=DATES, **WAVES),
    "npy a constant rate": structured(fs=np.full(1000, 125), **WAVES),
    "npz vectors": {**WAVES, "abp": KPA, "abp_units": "kPa", "fs": 125},
    "npz a matrix": {"x": MATRIX.T, "names": NAMES, "sampling_rate": [125.0]},
    "npz rows": {"x": MATRIX, "channels": np.array(NAMES, "S"), "time_ms": MS},
    "npz an unused pickle": {**WAVES, "fs": 125, "notes": {"bed": 4}},
    "h5 vectors": {**WAVES, "@fs": 125},
    "h5 attributes": {**WAVES, "abp": KPA, "abp@units": np.bytes_("kPa"), "ecg@rate": "125 Hz"},
    "h5 one group": {**{f"bed/{k}": v for k, v in WAVES.items()}, "meta/fs": 125, "hr/hr": MS},
    "h5 a group a signal": {**{f"{k}/data": v for k, v in WAVES.items()}, "ppg@Fs": 125},
    "h5 labels apart": {"x/ecg": MATRIX[0], "x/ppg": MATRIX[1], "y/abp": MATRIX[2], "fs": 125},
    "h5 labelled channels": {
        **{f"ch{index}": values for index, values in enumerate(MATRIX)},
        **{f"ch{index}@label": name for index, name in enumerate(NAMES)},
        **{"time": MS, "time@units": "ms"},
    },
    "h5 compound": {
        "table": structured(t=MS / 1000, **WAVES | {"abp": KPA}),
        "table@units": ["s", "mV", "au", "kPa"],
    },
    "h5 a matrix": {"x": MATRIX.T, "x@columns": NAMES, "x@fs": 125},
    "h5 names beside": {"x": MATRIX, "x@fs": 125, "names": NAMES},
    "h5 names as text": {"x": MATRIX, "@fs": 125, "@channels": "II, PLETH, ABP"},
    "h5 pandas": {
        **{"df/axis0": NAMES, "df/axis1": DATES.astype(int), "df@pandas_type": "frame"},
        **{"df/block0_items": NAMES[1::-1], "df/block0_values": MATRIX[1::-1].T},
        **{"df/block1_items": NAMES[2:], "df/block1_values": MATRIX[2:].T},
    },
    "parquet seconds": {"time": MS / 1000, **WAVES, "note": ["a"] * 1000},
    "parquet timestamps": {**WAVES, "recorded": pa.array(DATES, pa.timestamp("ns", "UTC"))},
    "parquet durations": {**WAVES, "time_ms": MS.astype("m8[ms]")},
    "parquet clock text": {**WAVES, "time": DATES.astype("M8[ms]").astype(str)},
    "parquet an index": {**WAVES, "__index_level_0__": MS / 1000},
    "parquet a range": {**WAVES, "@pandas": pandas_index(name="time_ms", start=0, step=8)},
    "parquet a constant rate": {**WAVES, "fs": [125] * 1000},
    "parquet a column of units": {**WAVES, "abp": KPA, "abp_unit": ["kPa"] * 1000, "t": DATES},
    "parquet two dates": {"admitted": DATES[:1].repeat(1000), "at": DATES, **WAVES},
    "npz JSON": {"x": MATRIX, "meta": json.dumps({"fs": 125, "names": NAMES})},
    "parquet metadata": {**WAVES, "@sampling_rate": "125"},
    "parquet attrs": {
        **WAVES | {"abp": KPA},
        "@PANDAS_ATTRS": json.dumps({"fs": 125, "units": {"abp": "kPa"}}),
    },
}


@pytest.mark.parametrize("layout", READ)
def test_signals_are_found_in_the_usual_layouts(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(matrix, "BATCH_ROWS", 300)
    assert_holds(read(save(tmp_path, layout.split()[0], READ[layout])), WAVES)


@pytest.mark.parametrize(
    ("kind", "items", "cause"),
    [
        ("npy", MATRIX, "ecg=N,ppg=N,abp=N, where each N is from 1 to 3"),
        ("h5", {"x": MATRIX}, "3 signals with no names"),
        ("npy", np.zeros((40, 625)), "already divided into windows"),
        ("npy", np.zeros((40, 3, 625)), "already divided into windows"),
        ("npz", WINDOWS, "is 3 × 1000, not one signal"),
        ("h5", {**WINDOWS, "@names": NAMES}, "already divided into windows"),
        (
            "parquet",
            {role: list(values) for role, values in WINDOWS.items()},
            "already divided into windows",
        ),
        ("npz", {"ann": MATRIX, "bo": MATRIX, "names": NAMES}, "several matrices"),
        ("npy", np.array([WAVES]), "is a pickle"),
        ("npz", {"x": MATRIX, "names": np.array(NAMES, object)}, "`names` is a pickle"),
        ("h5", {**WAVES, "abp": (WAVES["abp"] * 2).astype(int), "abp@gain": 2}, "in counts"),
        ("npz", {"x": MATRIX.astype(int), "names": NAMES, "gain": [9, 9, 2]}, "in counts"),
        ("h5", {**WAVES, "ecg@fs": 250, "ppg@fs": 125}, "ecg lasts 4 s, ppg lasts 8 s"),
        ("h5", {**WAVES, "ecg@start_time": 0, "ppg@start_time": 0.3}, "start at different times"),
        ("npz", {**WAVES, "subject_id": MS // 4000}, "several people"),
        ("parquet", {**WAVES, "abp": ["high"] * 1000}, "holds text"),
    ],
)
def test_an_unclear_layout_is_refused_with_its_cause(tmp_path, kind, items, cause):
    assert cause in refusal(save(tmp_path, kind, items), fs_hz=125)


@pytest.mark.parametrize("layout", ["npy fields", "npz vectors", "h5 vectors", "parquet seconds"])
def test_a_truncated_file_is_refused(tmp_path, layout):
    path = save(tmp_path, layout.split()[0], READ[layout])
    path.write_bytes(path.read_bytes()[:-5000])
    assert "truncated or damaged" in refusal(path)


@pytest.mark.parametrize("values", [MATRIX[::-1], MATRIX[::-1].T])
def test_a_bare_matrix_is_read_by_number_either_way_round(tmp_path, values):
    signals = {"ecg": "3", "ppg": "2", "abp": "1"}
    assert_holds(read(save(tmp_path, "npy", values), signals=signals, fs_hz=125), WAVES)


def test_nulls_and_jumps_in_time_are_missing_samples(tmp_path):
    rows = np.r_[:400, 500:1000]
    columns = {"t": DATES[rows], **{role: values[rows] for role, values in WAVES.items()}}
    columns["abp"] = pa.array(columns["abp"], mask=np.isin(rows, [7, 8, 9, 20]))
    abp = laid_out(read(save(tmp_path, "parquet", columns)), "abp")
    assert np.flatnonzero(np.isnan(abp)).tolist() == [7, 8, 9, *range(400, 500)]


def test_each_signal_may_have_its_own_rate(tmp_path, monkeypatch):
    monkeypatch.setattr(matrix, "piece_length", lambda fs_hz: 3 * fs_hz)
    fast = waves(8, 500)["ecg"]
    recording = read(save(tmp_path, "npz", {"fs": 125, **WAVES, "ecg": fast, "ecg_fs": 500}))
    assert (rate(recording, "ecg"), recording.duration_s) == (500, 8)
    assert_holds(recording, {"ecg": fast}, 500)
    assert_holds(recording, {"abp": WAVES["abp"]})


def test_each_group_is_a_record_and_lends_no_signal_to_another(tmp_path):
    items = {f"ward/bo/waves/{role}": values for role, values in waves(9).items()}
    items["ward/bo/waves/V"] = items.pop("ward/bo/waves/ecg")
    items |= {"ward/al/ecg": WAVES["ecg"], "ward/cy": MATRIX, "ward/cy@names": NAMES}
    path = save(tmp_path, "h5", items | {"@fs": 125, "ward/bo@patient_id": 17})
    al, bo, cy = list_records("local", tmp_path, NONE).records
    assert (al.record, bo.record, cy.record) == ("a/ward/al", "a/ward/bo", "a/ward/cy")
    assert "no PPG and no ABP" in refusal(path / "ward/al")
    assert_holds(open_record(bo, NONE), waves(9))
    assert_holds(read(path / "ward/cy"), WAVES)
    assert (open_record(bo, NONE).subject, open_record(cy, NONE).subject) == ("17", None)


def test_hdf5_reads_nothing_from_another_file(tmp_path):
    save_h5(tmp_path / "other.h5", WAVES)
    WAVES["abp"].tofile(tmp_path / "raw")
    link = h5py.ExternalLink(tmp_path / "other.h5", "/ppg")
    path = save(tmp_path, "h5", {"ecg": WAVES["ecg"], "ppg": link, "@fs": 125})
    with h5py.File(path, "r+") as file:
        file.create_dataset("abp", (1000,), float, external=[(tmp_path / "raw", 0, 8000)])
    assert "no PPG and no ABP" in refusal(path)


def test_a_shard_is_no_recording(tmp_path):
    save(tmp_path, "h5", {**WAVES, "@fs": 125, "@format": "bpbench-dataset-shard"})
    listing = list_records("local", tmp_path, NONE)
    assert not listing.records and "bpbench's own" in listing.skipped[0].reason
