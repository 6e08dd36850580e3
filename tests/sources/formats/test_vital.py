import gzip

import numpy as np
import pytest
import vitaldb
from hypothesis import given
from hypothesis import strategies as st

from bpbench.sources import recording as recording_module
from bpbench.sources.formats import vital
from bpbench.sources.listing import list_records
from bpbench.sources.recording import ReadOptions
from tests.support.recordings import assert_holds, laid_out, read, refusal, waves
from tests.support.vital_files import (
    device_packet,
    number_packet,
    packet,
    track_packet,
    wave_packet,
    write_packets,
)

START = 1.6e9
TRACKS = {"ecg": ("ECG_II", "mV", 500), "ppg": ("PLETH", "", 125), "abp": ("ART", "mmHg", 125)}


def write_vital(path, packed=True, stored_as=5, abp_gap=()):
    file = vitaldb.VitalFile()
    file.dtstart, file.dtend = START, START + 8
    for role, (name, units, fs_hz) in TRACKS.items():
        counts = np.rint((waves(8, fs_hz)[role] + 2) * 100).astype({5: "i2", 6: "u2"}[stored_as])
        blocks = [
            {"dt": START + second, "val": values}
            for second, values in enumerate(counts.reshape(8, -1))
            if role != "abp" or second not in abp_gap
        ]
        track = file.add_track(f"SNUADC/{name}", blocks, srate=fs_hz, unit=units)
        track.fmt, track.gain, track.offset = stored_as, 0.01, -2.0
    file.add_track("SNUADC/ABP", [{"dt": START, "val": np.zeros(1)}], srate=125).recs = []
    path.parent.mkdir(exist_ok=True)
    file.to_vital(str(path), packed=packed)
    return path


@pytest.mark.parametrize("stored_as", [5, 6])
@pytest.mark.parametrize("packed", [True, False])
def test_each_track_keeps_its_rate_and_a_gap_is_missing(tmp_path, monkeypatch, packed, stored_as):
    monkeypatch.setattr(recording_module, "PIECE_SAMPLES", 1500)
    found = read(write_vital(tmp_path / "a.vital", packed, stored_as, abp_gap=(2, 3)))
    expected = waves()["abp"]
    expected[250:500] = np.nan
    assert_holds(found, {"abp": expected}, atol=0.006)
    assert_holds(found, {"ecg": waves(8, 500)["ecg"]}, fs_hz=500, atol=0.006)
    assert (found.duration_s, found.start_time) == (8, "2020-09-13T12:26:40.000")


@pytest.mark.parametrize("packed", [True, False])
def test_a_truncated_file_is_reported(tmp_path, packed):
    path = write_vital(tmp_path / "a.vital", packed)
    whole = path.read_bytes()
    for cut in (whole[: len(whole) * 3 // 4], gzip.compress(gzip.decompress(whole)[:-333])):
        path.write_bytes(cut)
        assert "a.vital is truncated" in refusal(path)


def interleaved():
    """Return the packets of three signals among another device's, out of order and with a gap."""
    packets = [device_packet(1, "SNUADC"), device_packet(2, "Primus")]
    packets += [track_packet(7, "CO2", "", 125, device=2), track_packet(300, "MAC", device=2)]
    for track, (role, (name, unit, fs_hz)) in enumerate(TRACKS.items(), 1):
        packets.append(track_packet(track, name, unit, fs_hz, 0.01, device=1))
        counts = np.rint(waves(8, fs_hz)[role] * 100).astype("<i2").reshape(8, -1)
        for second in (1, 0, 2, 3, 5, 6, 7):
            packets += [
                wave_packet(7, START - 9 + second, np.ones(125, "<i2")),
                wave_packet(track, START + second, counts[second]),
                number_packet(300, START - 9 + second, 1.5),
            ]
    return packets


def assert_read_as_by_vitaldb(path):
    found = read(path)
    channels = next(found.pieces()).channels
    file = vitaldb.VitalFile(str(path), [channel.name for channel in channels.values()])
    assert found.start_time == vital._start_time(file.dtstart)
    for channel in channels.values():
        track = file.trks[channel.name]
        blocks = sorted(track.recs, key=lambda block: block["dt"])
        expected = np.concatenate([block["val"] for block in blocks]) * track.gain + track.offset
        assert channel.fs_hz == track.srate
        valid = channel.samples[~np.isnan(channel.samples)]
        np.testing.assert_array_equal(valid, expected.astype(np.float32))


@pytest.mark.parametrize("read_bytes", [7, 1000, 1 << 20])
def test_tracks_among_other_devices_are_read_as_by_vitaldb(tmp_path, monkeypatch, read_bytes):
    monkeypatch.setattr(vital, "_READ_BYTES", read_bytes)
    path = write_packets(tmp_path / "a.vital", interleaved())
    assert_read_as_by_vitaldb(path)
    expected = waves()["abp"]
    expected[500:625] = np.nan
    assert_holds(read(path), {"abp": expected}, atol=0.006)


def test_a_real_file_is_read_as_by_vitaldb(real_data):
    assert_read_as_by_vitaldb(real_data / "formats/vital/test_intellivue_demo1.vital")


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (packet(9, b"\1"), "a packet is cut short"),
        (packet(6, b"\5\2\0\1\0"), "a packet is cut short"),
        (packet(1, b""), "a packet of 0 bytes"),
        (packet(1, bytes(1_000_001)), "a packet of 1000001 bytes"),
        (
            track_packet(3, "ART", "mmHg", 125, device=1, stored_as=7)
            + wave_packet(3, START, np.ones(125, "<i4")),
            "32-bit integer",
        ),
    ],
    ids=["device", "command", "empty", "long", "32 bits"],
)
def test_a_packet_that_cannot_be_read_is_reported(tmp_path, extra, cause):
    assert cause in refusal(write_packets(tmp_path / "a.vital", [*interleaved(), extra]))


def test_an_error_page_is_reported(tmp_path):
    (tmp_path / "a.vital").write_text("<html>Too many requests</html>")
    assert "HTML page" in refusal(tmp_path / "a.vital")


@given(at=st.integers(0, 600), junk=st.binary(min_size=1, max_size=8))
def test_a_damaged_file_is_refused_or_read_and_prints_nothing(tmp_path, capsys, at, junk):
    path = write_vital(tmp_path / "a.vital", packed=False)
    data = gzip.decompress(path.read_bytes())
    path.write_bytes(gzip.compress(data[:at] + junk + data[at + len(junk) :], 1))
    assert refusal(path) or not np.isinf(laid_out(read(path), "abp")).any()
    assert not capsys.readouterr().out


@pytest.mark.parametrize("below", ["", "vital_files"])
def test_the_patient_is_the_subjectid_and_not_the_case(tmp_path, below):
    for case in (1, 2, 3, 4):
        write_vital(tmp_path / "vital_files" / f"{case:04d}.vital")
    table = "\ufeffcaseid,subjectid,age\n1,77,>89\n2,77,>89\n3,1,0.05\n"
    (tmp_path / "clinical_data.csv").write_text(table)
    listing = list_records("vitaldb", tmp_path / below, ReadOptions())
    assert not listing.skipped
    assert [(ref.subject, ref.subject_guessed, ref.neonatal) for ref in listing.records] == [
        ("vitaldb-77", False, False),
        ("vitaldb-77", False, False),
        ("vitaldb-1", False, True),
        ("vitaldb-case-4", True, False),
    ]
