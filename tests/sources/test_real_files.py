import re

import numpy as np
import pytest
import wfdb

from bpbench.errors import RecordError
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record, open_signal, record_at
from bpbench.sources.recording import ReadOptions
from tests.support.cli import bpbench, bpbench_json
from tests.support.recordings import laid_out, rate, read, refusal

NOT_READ = {
    "bidmc/bidmc03": "no ABP among its signals: RESP, PLETH, II, V, AVR, CVP",
    "bidmc/bidmc04n": "numerics",
    "challenge-2015-overlaps": "no ECG|not a table of samples",
    "formats/adc-counts-csv/v248s": "not in mmHg",
    "formats/bidmc-csv/bidmc_04_Fix": "not a table of samples",
    "formats/rdsamp-csv/039": "no ABP among",
    "mimic2wdb-matched/s25047/s25047-2704-05-04-10-44": "no PPG among its signals: II, V, ABP",
    "mimic2wdb-matched/s25047/s25047-2704-05-04-10-44n": "numerics",
    "mimic3wdb-matched/p00/p000878/p000878-2137-10-26-16-57": "30 of its 32 segments are not on",
    "mimic3wdb/30/3000003/3000003_0003": "no PPG and no ABP",
    "mimic3wdb/30/3000221/3000221": "no PPG and no ABP",
    "mimic4wdb/waves/p169/p16955095/82284982/82284982": "no ABP among",
    "mimic4wdb/waves/p169/p16955095/82284982/82284982n": "no ECG and no PPG and no ABP",
    "mimicdb/037/03700181": "no PPG among",
}
SETS = {
    r"challenge-2015/training/[a-z]\d{3}[ls]": 157,
    r"uci/Part_\d/\d+": 132,
    r"mitdb/\d{3}": 12,
    r"bidmc/bidmc\d\d": 9,
    r"formats/vital/test_\w+": 3,
    r"formats/(atm-mat/a11m|bidmc-csv/bidmc_04_Signals|flac/mixedsignals|uci-kaggle-csv/rec_1)": 4,
    r"mimicdb/041/041s": 1,
}
"""The fewest records of each set. Whatever else lies in the folder is no concern of this test."""


@pytest.fixture
def with_strangers(real_data, tmp_path):
    for path in real_data.iterdir():
        (tmp_path / path.name).symlink_to(path)
    for name in ("stray-notes.csv", "stray.xlsx", "stray.pdf"):
        (tmp_path / name).write_text("no recording")
    return tmp_path


@pytest.mark.slow
def test_every_known_record_is_read_or_skipped_with_its_true_reason(with_strangers):
    def is_known(record):
        return record in NOT_READ or re.fullmatch("|".join(SETS), record)

    options = ReadOptions(fs_hz=125)
    listing = list_records("local", with_strangers, options)
    records = [ref for ref in listing.records if is_known(ref.record)]
    for pattern, count in SETS.items():
        assert sum(bool(re.fullmatch(pattern, ref.record)) for ref in records) >= count, pattern

    reasons = {item.record: item.reason for item in listing.skipped if is_known(item.record)}
    expected = dict(NOT_READ)
    for ref in records:
        if ref.record.startswith(("challenge-2015/", "mitdb/")):
            names = wfdb.rdheader(ref.path.with_suffix("")).sig_name
            if not {"PLETH", "ABP"} <= set(names):
                expected[ref.record] = "no ABP" if "PLETH" in names else "no PPG"
        try:
            recording = open_record(ref, options)
            abp = laid_out(recording, "abp")
        except RecordError as error:
            reasons[ref.record] = error.cause
        else:
            assert not recording.losses
            assert np.isnan(abp).all() or -60 < np.nanmedian(abp) < 360, ref.record

    assert reasons.keys() == expected.keys()
    assert not {name: why for name, why in reasons.items() if not re.search(expected[name], why)}


@pytest.mark.parametrize(
    "record",
    [
        "challenge-2015/training/a123l",
        "bidmc/bidmc06",
        "mitdb/102",
        "mimicdb/037/03700181",
        "mimicdb/041/041s",
        "mimic2wdb-matched/s25047/s25047-2704-05-04-10-44",
        "mimic3wdb/30/3000221/3000221",
        "mimic4wdb/waves/p169/p16955095/82284982/82284982",
        "formats/flac/mixedsignals",
    ],
)
def test_every_signal_equals_what_wfdb_reads(real_data, record):
    expected = wfdb.rdrecord(real_data / record, smooth_frames=False)
    for name, values in zip(expected.sig_name, expected.e_p_signal, strict=True):
        signal = open_signal(record_at(real_data / record), name, ReadOptions())
        found = laid_out(signal, "ecg")
        np.testing.assert_allclose(found, values[: len(found)], rtol=2e-7)
        assert np.isnan(values[len(found) :]).all()


def test_the_csv_of_bidmc04_holds_its_signals_at_its_rate(real_data):
    text, binary = (
        read(real_data / "formats/bidmc-csv/bidmc_04_Signals"),
        read(real_data / "bidmc/bidmc04"),
    )
    assert rate(text) == 125
    for role in ("ecg", "ppg", "abp"):
        np.testing.assert_allclose(laid_out(text, role), laid_out(binary, role), atol=0.01)


def test_bidmc_patients_come_from_the_headers(real_data):
    found = {
        r.record: r.subject
        for r in list_records("local", real_data / "bidmc", ReadOptions()).records
    }
    assert {found[f"bidmc0{number}"] for number in (6, 7, 8, 9)} == {"p003386"}
    assert len(set(found.values())) == 5


def test_converter_counts_are_refused_even_before_a_rate_is_given(real_data):
    assert "not in mmHg" in refusal(real_data / "formats/adc-counts-csv/v248s.csv")


def test_the_vital_files_are_curated_to_120_over_70(real_data, tmp_path):
    source = real_data / "formats/vital"
    result = bpbench_json("curate", "--db", "local", "--from", source, workspace=tmp_path)
    assert not result["skipped"]
    rows = bpbench("export", "--what", "windows", "--output", "-", workspace=tmp_path).stdout
    windows = np.genfromtxt(rows.splitlines(), delimiter=",", names=True)
    assert len(windows) > 40
    np.testing.assert_allclose(windows["sbp"], 120, atol=2)
    np.testing.assert_allclose(windows["dbp"], 70, atol=2)
