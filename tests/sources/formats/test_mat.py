import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from bpbench.errors import UsageError
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record, record_at
from bpbench.sources.recording import ReadOptions
from tests.support.recordings import (
    assert_holds,
    laid_out,
    mat73,
    mat73_references,
    mat73_value,
    read,
    refusal,
    waves,
)

NONE = ReadOptions()
MATRIX = np.stack(list(waves().values()))


def uci_cell(seconds):
    return np.stack([waves(seconds)[role] for role in ("ppg", "abp", "ecg")])


def cells(values):
    array = np.empty((1, len(values)), object)
    for index, value in enumerate(values):
        array[0, index] = value
    return array


def save_73(path, variables):
    def write(group, struct):
        for name, value in struct.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            elif getattr(value, "dtype", None) == np.dtype(object):
                mat73_references(group, name, value[0]).attrs["MATLAB_class"] = np.bytes_("cell")
            else:
                mat73_value(group, name, value)

    with mat73(path) as file:
        write(file, variables)


LAYOUTS = {
    "vectors": {**waves(), "Fs": 125, "age": 60, "note": "bed 4"},
    "columns and a time": {
        "t": np.arange(1000) / 125,
        **{k: v[:, None] for k, v in waves().items()},
    },
    "a struct": {"data": {**waves(), "fs": 125}},
    "a struct a signal": {role: {"v": values, "fs": 125} for role, values in waves().items()},
    "kPa": {**waves(), "abp": waves()["abp"] / 7.500617, "abp_units": "kPa", "fs": 125},
    "a header": {"data": MATRIX.T, "header": cells(["ECG", "PPG", "ABP"]), "fs": 125},
    "names under any name": {"x": MATRIX, "what": cells(["II", "Pleth", "ART"]), "fs": 125},
    "a labelled matrix": {
        **{"data": MATRIX.T, "labels": cells(["ECG", "PPG", "ABP"])},
        **{"units": cells(["mV", "V", "mmHg"]), "isi": 8, "isi_units": "ms"},
    },
}


@pytest.mark.parametrize("save", [savemat, save_73])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_signals_are_found_in_the_usual_layouts(tmp_path, layout, save):
    save(tmp_path / "a.mat", LAYOUTS[layout])
    assert_holds(read(tmp_path / "a"), waves())


@pytest.mark.parametrize("save", [savemat, save_73])
@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (waves(), "--fs"),
        ({"x": MATRIX, "fs": 125}, "ecg=N,ppg=N,abp=N, where each N is from 1 to 3"),
        ({"x": MATRIX[:2]}, "needs an ECG, a PPG and an arterial pressure"),
        ({"x": MATRIX, "header": cells(["time", "ECG", "PPG", "ABP"])}, "3 signals with no names"),
        ({"x": MATRIX, "y": MATRIX}, "several matrices"),
        ({**waves(), "ecg": waves(4)["ecg"], "fs": 125}, "differ in length"),
        ({"weight": 70}, "holds no signals"),
    ],
)
def test_an_unclear_layout_is_refused_with_its_cause(tmp_path, variables, cause, save):
    save(tmp_path / "a.mat", variables)
    assert cause in refusal(tmp_path / "a.mat")


@pytest.mark.parametrize("more", [{}, {"header": ["Ch1", "PPG", "Ch3"]}])
def test_a_matrix_without_usual_names_is_read_by_number(tmp_path, more):
    savemat(tmp_path / "a.mat", {"x": MATRIX, **more}, format="4")
    signals = {"ecg": "1", "ppg": "2", "abp": "3"}
    assert_holds(read(tmp_path / "a.mat", signals=signals, fs_hz=125), waves())


def test_a_wfdb_signal_file_without_its_header_is_not_taken_for_uci(tmp_path):
    savemat(tmp_path / "a.mat", {"val": MATRIX.astype(np.int16)}, format="4")
    assert "a.hea" in refusal(tmp_path / "a.mat", fs_hz=125)


def test_each_element_of_a_struct_array_is_a_record(tmp_path):
    rows = [(*waves(seconds).values(), 125) for seconds in (8, 9)]
    kinds = [(name, object) for name in ("ekg", "ppg", "abp", "fs")]
    savemat(tmp_path / "old.mat", {"data": np.array(rows, kinds)})
    with mat73(tmp_path / "new.mat") as file:
        for (name, _), values in zip(kinds, zip(*rows, strict=True), strict=True):
            mat73_references(file.require_group("data"), name, values)
    refs = list_records("local", tmp_path, NONE).records
    assert [ref.record for ref in refs] == ["new/1", "new/2", "old/1", "old/2"]
    for ref, seconds in zip(refs, (8, 9, 8, 9), strict=True):
        assert_holds(open_record(ref, NONE), waves(seconds))


def test_a_struct_array_beside_other_variables_gives_records_with_their_patients(tmp_path):
    rows = [
        (*({"v": values} for values in waves(seconds).values()), {"subj_id": f"p00000{seconds}"})
        for seconds in (8, 9)
    ]
    kinds = [(name, object) for name in ("ekg", "ppg", "abp", "fix")]
    others = {"source": {"note": "a ward"}, "notes": cells(["a", "b"]), "fs": 125}
    savemat(tmp_path / "old.mat", {"data": np.array(rows, kinds), **others})
    structs = {f"{n}{i}": row[at] for at, (n, _) in enumerate(kinds) for i, row in enumerate(rows)}
    save_73(tmp_path / "new.mat", {"#refs#": structs, **others})
    with h5py.File(tmp_path / "new.mat", "r+") as file:
        for name, _ in kinds:
            references = [[file[f"#refs#/{name}{index}"].ref] for index in (0, 1)]
            file.create_dataset(f"data/{name}", data=references, dtype=h5py.ref_dtype)
    refs = list_records("local", tmp_path, NONE).records
    assert [ref.record for ref in refs] == ["new/1", "new/2", "old/1", "old/2"]
    for ref, seconds in zip(refs, (8, 9, 8, 9), strict=True):
        assert_holds(open_record(ref, NONE), waves(seconds))
        assert open_record(ref, NONE).subject == f"p00000{seconds}"


def test_a_second_struct_of_signals_is_not_passed_over_in_silence(tmp_path):
    savemat(tmp_path / "a.mat", {"ann": waves(8), "bo": waves(9), "fs": 125})
    assert "ann, bo" in read(tmp_path / "a.mat").losses[0]


def test_uci_gives_one_subject_to_a_cell_in_any_of_its_three_forms(tmp_path):
    parts = cells([uci_cell(8 + index) for index in range(12)])
    save_73(tmp_path / "Part_2.mat", {"Part_2": parts})
    savemat(tmp_path / "part_4.mat", {"p": parts}, do_compression=True)
    savemat(tmp_path / "part_5.mat", {"p": parts}, do_compression=True)
    (tmp_path / "Part_2_csv").mkdir()
    np.savetxt(tmp_path / "Part_2_csv/11.csv.gz", uci_cell(18), delimiter=",")
    refs = {ref.record: ref for ref in list_records("uci", tmp_path, NONE).records}
    assert len(refs) == 37 and all(ref.subject_guessed for ref in refs.values())
    for record in ("Part_2/11", "part_4/11", "Part_2_csv/11"):
        assert refs[record].subject == "uci-2-001x"
        assert_holds(open_record(refs[record], NONE), waves(18))
    assert (refs["Part_2/9"].subject, refs["part_5/9"].subject) == ("uci-2-000x", "uci-2-100x")

    assert_holds(read(tmp_path / "Part_2.mat/3", fs_hz=125), waves(10))
    with pytest.raises(UsageError, match="holds 12 records"):
        record_at(tmp_path / "Part_2.mat")


@pytest.mark.parametrize("save", [savemat, save_73])
@given(share=st.floats(0.01, 0.99))
def test_a_truncated_file_is_refused(tmp_path, save, share):
    path = tmp_path / "a.mat"
    save(path, {"data": {**waves(), "fs": 125}})
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    assert "truncated" in refusal(path)


def write_pulsedb(path, starts_s, **more):
    path.parent.mkdir(exist_ok=True)
    windows = [
        {
            **{"SubjectID": path.stem, "CaseID": "c1", "Age": 60, **more},
            **{"T": start + np.arange(1250) / 125, "ABP_Raw": waves(10)["abp"] + start},
            **{f"{role.upper()}_Record": waves(10)[role] for role in ("ecg", "ppg")},
        }
        for start in starts_s
    ]
    with mat73(path) as file:
        group = file.create_group("Subj_Wins")
        for name in windows[0]:
            if len(windows) == 1:
                mat73_value(group, name, windows[0][name])
            else:
                mat73_references(group, name, [window[name] for window in windows])


def test_pulsedb_keeps_its_halves_apart_and_joins_only_neighbouring_windows(tmp_path):
    write_pulsedb(tmp_path / "PulseDB_MIMIC/p000020.mat", [0, 10, 50])
    write_pulsedb(tmp_path / "PulseDB_Vital/p000020.mat", [0])
    write_pulsedb(tmp_path / "moved/p000021.mat", [0, 10], Height=170)
    mimic, vital, moved = list_records("pulsedb", tmp_path, NONE).records
    assert (mimic.subject, vital.subject, moved.subject) == ("p000020", "vitaldb-20", "vitaldb-21")
    abp = waves(10)["abp"]
    assert_holds(open_record(mimic, NONE), {"abp": np.r_[abp, abp + 10, [np.nan] * 625, abp + 50]})
    assert_holds(open_record(vital, NONE), waves(10))


def test_a_pulsedb_subset_is_split_by_subject(tmp_path):
    names = ["p000020_0"] * 7 + ["p000020_1"] + ["p000031_1"] * 2
    window = np.stack(list(waves(10).values()))
    with mat73(tmp_path / "Train_Subset.mat") as file:
        file["Subset/Signals"] = np.stack([window + index for index in range(10)]).T
        mat73_references(file["Subset"], "Subject", names)
    refs = list_records("pulsedb", tmp_path, NONE).records
    assert [ref.subject for ref in refs] == ["p000020", "vitaldb-20", "vitaldb-31"]
    assert [len(list(open_record(ref, NONE).pieces())) for ref in refs] == [7, 1, 2]
    np.testing.assert_allclose(laid_out(open_record(refs[1], NONE), "abp"), window[2] + 7, 1e-6)
