import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from bpbench.errors import RecordError
from bpbench.sources import recording as recording_module
from bpbench.sources.formats.wfdb_header import parse_header
from bpbench.sources.opening import open_signal, record_at, source_files
from bpbench.sources.recording import ReadOptions
from tests.support.mimic import pack_mimic3
from tests.support.recordings import assert_holds, laid_out, rate, read, refusal, waves, write_wfdb

BYTES_PER_SAMPLE = {80: 1, 16: 2, 212: 1.5, 61: 2, 160: 2, 24: 3, 32: 4, 8: 1}


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@settings(max_examples=100)
@given(
    stored_as=st.sampled_from([80, 16, 212] * 4 + [61, 160, 24, 32, 8]),
    widths=st.lists(st.sampled_from([1, 1, 2, 3]), min_size=1, max_size=3),
    frames=st.integers(5, 300),
    offset=st.sampled_from([0, 24]),
    piece=st.sampled_from([51, 4096]),
)
def test_random_bytes_decode_as_wfdb_decodes_them(
    tmp_path, monkeypatch, stored_as, widths, frames, offset, piece
):
    monkeypatch.setattr(recording_module, "PIECE_SAMPLES", piece)
    if stored_as == 8:
        widths = [1] * len(widths)
    size = offset + int(np.ceil(frames * sum(widths) * BYTES_PER_SAMPLE[stored_as]))
    data = np.random.default_rng(frames).choice([0, 0, 8, 128, *range(256)], size)
    (tmp_path / "a.dat").write_bytes(data.astype(np.uint8).tobytes())
    lines = [
        f"a.dat {stored_as}x{width}+{offset} 1.25({7 - 100 * n})/mV 12 0 0 0 0 s{n}"
        for n, width in enumerate(widths)
    ]
    (tmp_path / "a.hea").write_text("\n".join([f"a {len(widths)} 125 {frames}", *lines, ""]))
    for n, expected in enumerate(wfdb.rdrecord(tmp_path / "a", smooth_frames=False).e_p_signal):
        found = open_signal(record_at(tmp_path / "a"), f"s{n}", ReadOptions())
        np.testing.assert_allclose(laid_out(found, "ecg"), expected, rtol=2e-7)


def test_skew_moves_a_signal_and_leaves_its_end_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(recording_module, "PIECE_SAMPLES", 333)
    write_wfdb(tmp_path / "a")
    edit(tmp_path / "a.hea", "16 1000/NU", "16:4 1000/NU")
    assert_holds(read(tmp_path / "a"), {**waves(), "ppg": np.r_[waves()["ppg"][4:], [np.nan] * 4]})


@pytest.mark.parametrize("stored_as", ["16", "516"])
def test_one_invalid_sample_in_a_multi_rate_frame_stays_missing(tmp_path, stored_as):
    abp = np.full(400, 2400)
    abp[101] = -32768
    record = wfdb.Record(
        record_name="a",
        n_sig=3,
        fs=62.4725,
        sig_len=200,
        sig_name=["II", "Pleth", "ABP"],
        units=["mV", "NU", "mmHg"],
        file_name=["ae.dat", "ap.dat", "ap.dat"],
        fmt=[stored_as] * 3,
        samps_per_frame=[4, 2, 2],
        adc_gain=[200.0, 4096.0, 16.0],
        baseline=[0, 0, 800],
        e_d_signal=[np.arange(800), np.arange(400), abp],
    )
    record.set_d_features(expanded=True)
    record.set_defaults()
    record.wrsamp(expanded=True, write_dir=str(tmp_path))
    found = read(tmp_path / "a")
    assert (rate(found, "ecg"), rate(found, "abp")) == (249.89, 124.945)
    np.testing.assert_array_equal(laid_out(found, "abp"), np.where(abp < 0, np.nan, 100))

    (tmp_path / "ap.dat").write_bytes((tmp_path / "ap.dat").read_bytes()[:100])
    assert "ap.dat is truncated" in refusal(tmp_path / "a")


def test_kilopascals_and_microvolts_are_converted(tmp_path):
    write_wfdb(tmp_path / "a")
    edit(tmp_path / "a.hea", "100/mmHg", "750.0617/kPa")
    edit(tmp_path / "a.hea", "1000/mV", "1/uV")
    assert_holds(read(tmp_path / "a"), waves())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("100/mmHg", "100/mV", "ABP is in mV, not mmHg"),
        ("100/mmHg", "0/mmHg", "no gain"),
        ("100/mmHg", "1", "raw converter counts"),
        ("100/mmHg", "1000", "stays below 35"),
        ("125 1000", "125 1001", "a.dat is truncated: 6000 bytes of the 6006"),
        ("125 1000", "1 1000", "numerics"),
        ("a.dat 16", "a.dat 99", "unknown format 99"),
        ("a.dat", "b.dat", "b.dat is missing"),
        ("0 ABP", "0 PAP", "no ABP among its signals: II, PLETH, PAP"),
        ("a 3", "<html>\na 3", "HTML page"),
        ("a 3", "a 4", "declares 4 signals and lists 3"),
    ],
)
def test_an_unusable_record_gives_its_true_reason(tmp_path, old, new, cause):
    write_wfdb(tmp_path / "a")
    edit(tmp_path / "a.hea", old, new)
    assert cause in refusal(tmp_path / "a")


def test_an_error_page_long_enough_to_pass_for_samples_is_refused(tmp_path):
    write_wfdb(tmp_path / "a", storage_format=80)
    (tmp_path / "a.dat").write_text("<!DOCTYPE html>" + " " * 3000)
    assert "HTML page" in refusal(tmp_path / "a")


def test_the_header_says_who_when_and_whether_simulated_or_neonatal(tmp_path):
    comments = ["simulated: seed 1", "subject_id 10014354", "Location: nicu"]
    found = read(write_wfdb(tmp_path / "a", start="31:25.894 04/03/2150", comments=comments))
    assert (found.subject, found.start_time) == ("p10014354", "2150-03-04T00:31:25.894")
    assert found.simulated and found.neonatal
    plain = read(write_wfdb(tmp_path / "b", comments=["Location: micu"]))
    assert not (plain.subject or plain.simulated or plain.neonatal)


class TestSegments:
    """The samples start 10 s into the record, in segments 3, 4 and 5 of 10 s each."""

    @pytest.fixture
    def master(self, tmp_path):
        (packed,) = pack_mimic3(tmp_path, [(20, *waves(30).values())], segment_s=10)
        return tmp_path / packed.record

    def missing_seconds(self, recording):
        abp = laid_out(recording, "abp")[1250:]
        return sorted({int(index) // 125 for index in np.flatnonzero(np.isnan(abp))})

    def test_gains_and_order_may_change_and_a_segment_without_abp_is_a_gap(self, master):
        found = read(master)
        for role, tolerance in (("ecg", 0.02), ("ppg", 0.02), ("abp", 0.7)):
            signal = laid_out(found, role)
            np.testing.assert_allclose(signal[1250:], waves(30)[role], atol=tolerance)
            assert np.isnan(signal[500:1250]).all()
        assert (found.duration_s, found.losses) == (45, [])

    def test_a_segment_that_was_not_fetched_is_a_gap_and_no_loss(self, master):
        for file in master.parent.glob("*_0004.*"):
            file.unlink()
        found = read(master)
        assert (self.missing_seconds(found), found.losses) == ([*range(10, 20)], [])

    def test_a_shortened_segment_leaves_the_next_in_its_place(self, master):
        edit(master.parent / "3000001_0004.hea", "125 1250", "125 500")
        found = read(master)
        assert (self.missing_seconds(found), found.losses) == ([*range(14, 20)], [])

    @pytest.mark.parametrize("ending", ["dat", "hea"])
    def test_a_damaged_segment_is_named_once_and_the_rest_is_read(self, master, ending):
        (master.parent / f"3000001_0004.{ending}").write_bytes(b"cut")
        found = read(master)
        assert self.missing_seconds(found) == self.missing_seconds(found) == [*range(10, 20)]
        assert len(found.losses) == 1 and "segment 3000001_0004" in found.losses[0]

    def test_a_record_with_no_whole_segment_is_refused(self, master):
        for file in master.parent.glob("*_000?.dat"):
            file.write_bytes(b"x")
        assert "is truncated" in refusal(master)
        for file in master.parent.glob("*_000?.*"):
            file.unlink()
        assert "5 of its 5 segments are not on disk" in refusal(master)

    def test_source_files_are_all_that_decide_the_result(self, master):
        ref = record_at(master)
        waveform = {p for p in master.parent.glob("*.*") if not p.stem.endswith("n")}
        assert set(source_files(ref)) == waveform
        unread = waveform - set(source_files(ref, ReadOptions()))
        assert [path.name for path in unread] == ["3000001_0002.dat"]


HEADER = "a 2 125/9 100 1:00 1/2/1995\na.dat 212x4:1+2 2(-1)/mV 12 0 1 1 0 II\na.dat 212 1/mmHg\n"
JUNK = st.text("0123456789 -+.ex/()~#:\n\0é", max_size=20)


@settings(max_examples=300)
@given(st.sampled_from([HEADER, "m/2 2 125 9\nm_0 0\n~ 9\n"]), st.integers(0, 99), JUNK)
def test_a_damaged_header_is_refused_or_sane(text, at, junk):
    try:
        header = parse_header(text[:at] + junk + text[at + len(junk) // 2 :])
    except RecordError as error:
        assert error.cause
    else:
        assert header.fs_hz > 0
        assert all(signal.gain and "/" not in signal.file for signal in header.signals)


@settings(max_examples=150)
@given(at=st.integers(0, 150), junk=JUNK)
def test_a_record_with_a_damaged_header_is_refused_or_read(tmp_path, at, junk):
    header = write_wfdb(tmp_path / "a").with_suffix(".hea")
    header.write_text(header.read_text()[:at] + junk + header.read_text()[at + 1 :])
    assert source_files(record_at(header))[0] == header
    assert refusal(header) or len(laid_out(read(header), "abp"))
