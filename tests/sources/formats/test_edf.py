import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bpbench.sources import recording as recording_module
from tests.support.recordings import assert_holds, laid_out, read, refusal, waves


def write_edf(path, patient="X"):
    signals = [
        edfio.EdfSignal(waves(8, 250)["ecg"] * 1000, 250, label="ECG II", physical_dimension="uV"),
        edfio.EdfSignal(waves()["ppg"], 125, label="Pleth"),
        edfio.EdfSignal(waves()["abp"] / 7.500617, 125, label="ART", physical_dimension="kPa"),
    ]
    edfio.Edf(signals, patient=edfio.Patient(code=patient), annotations=[]).write(path)
    return path


def test_each_signal_keeps_its_rate_and_units_are_converted(tmp_path, monkeypatch):
    monkeypatch.setattr(recording_module, "PIECE_SAMPLES", 800)
    found = read(write_edf(tmp_path / "a.edf"))
    assert_holds(found, {"ecg": waves(8, 250)["ecg"]}, fs_hz=250)
    assert_holds(found, {"ppg": waves()["ppg"], "abp": waves()["abp"]}, atol=1e-3)
    assert found.duration_s == 8


@pytest.mark.parametrize(("code", "subject"), [("H-12", "H-12"), ("X", None), ("anonymous", None)])
def test_the_patient_code_is_the_subject_unless_it_is_a_placeholder(tmp_path, code, subject):
    assert read(write_edf(tmp_path / "a.edf", code)).subject == subject


def test_a_break_in_a_discontinuous_file_is_a_gap(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(
        data.replace(b"+7\x14\x14", b"+9\x14\x14").replace(b"+6\x14\x14", b"+8\x14\x14")
    )
    abp = waves()["abp"]
    assert_holds(read(path), {"abp": np.r_[abp[:750], [np.nan] * 250, abp[750:]]}, atol=1e-3)
    assert read(path).duration_s == 10


def test_a_truncated_file_is_reported_but_an_unclosed_one_is_read(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    data = path.read_bytes()[:-100]
    path.write_bytes(data)
    assert "a.edf is truncated" in refusal(path)
    path.write_bytes(data[:236] + b"-1      " + data[244:])
    assert read(path).duration_s == 7


@settings(max_examples=100)
@given(at=st.integers(0, 1280), junk=st.text("019-. enx", min_size=1, max_size=8))
def test_a_damaged_header_is_refused_or_read(tmp_path, at, junk):
    path = write_edf(tmp_path / "a.edf")
    data = path.read_bytes()
    path.write_bytes(data[:at] + junk.encode() + data[at + len(junk) :])
    assert refusal(path) or len(laid_out(read(path), "abp"))
