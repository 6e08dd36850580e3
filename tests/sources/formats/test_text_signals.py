import gzip
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bpbench.sources.formats import text_signals
from bpbench.text import decoding
from tests.support.recordings import assert_holds, csv_text, laid_out, rate, read, refusal, waves

PLAIN = csv_text()
UNTIMED = csv_text(header="ecg,ppg,abp", time=None)
NEAR_MIDNIGHT = datetime(2024, 2, 29, 23, 59, 57)
KPA = {**waves(), "abp": waves()["abp"] / 7.500617}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="a.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


def clock(pattern):
    return lambda t: (NEAR_MIDNIGHT + timedelta(seconds=t)).strftime(pattern)


def with_rows(text, edit):
    header, *rows = text.splitlines()
    return "\n".join([header, *edit(rows), ""])


def lines_of(signals, order=("ppg", "abp", "ecg")):
    return "".join(",".join(map(str, signals[role])) + "\n" for role in order)


def row_names(text, form="{}", start=1):
    return with_rows(
        text, lambda rows: [f"{form.format(n)},{r}" for n, r in enumerate(rows, start)]
    )


def labchart(signals=None, names="ECG,PPG,ABP", units="Range=,10.000 mV,2 V,250.0 mmHg", **options):
    interval = 1 / options.get("fs_hz", 125)
    header = f"Interval=,{interval} s\nExcelDateTime=,4.4e+04,18/06/2020 09:00:00\nDateFormat=,\n"
    return csv_text(signals, f"{header}ChannelTitle=,{names}\n{units}", **options).replace(
        ",", "\t"
    )


def acqknowledge(table, signals=None, unit="mmHg", **options):
    names = f"ECG - ECG100C\nmV\nPPG\nmV\nABP\n{unit}"
    return csv_text(signals, f"a.acq\n8 msec/sample\n3 channels\n{names}{table}", **options)


def in_quotes(text):
    return "".join('"' + line.replace('"', '""') + '"\n' for line in text.splitlines())


def jittered(most_s, rows=32):
    late = np.random.default_rng(1).uniform(0, most_s, 1000)
    return lambda t: t + late[round(t * 125) // rows]


def two_dates(first, second, hours=("23:00", "01:00")):
    return csv_text(
        time=lambda t: (
            f"{first} {hours[0]}:{t:06.3f}" if t < 4 else f"{second} {hours[1]}:{t:06.3f}"
        )
    )


CALIBRATED = "Range=,10 mV,2 V,10 V\nUnitName=,*,*,kPa\nTopValue=,*,*,30\nBottomValue=,0,0,0"
SAME = {
    "plain": PLAIN,
    "utf-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "legacy code page": ("Mesuré à l'hôpital\n" + PLAIN).encode("cp1252"),
    "gzipped": gzip.compress(PLAIN.encode("utf-8-sig")),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "spaces": PLAIN.replace(",", "   "),
    "quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in PLAIN.splitlines()),
    "title and footer": "ECG, PPG and ABP of bed 4,,,\n,,,\n" + PLAIN + "End of export,,,\n",
    "blank rows": with_rows(PLAIN, lambda r: ["", *r[:9], ",,,", "", *r[9:], *[",,,"] * 500]),
    "header repeated": with_rows(PLAIN, lambda r: [*r[:500], "time,ecg,ppg,abp", *r[500:]]),
    "header as a comment": csv_text(header="# Time (s), Lead II, Pleth, ART"),
    "units row": csv_text(header="TIME,II,PLETH,ABP\nms,mV,-,mmHg", time=lambda t: f"{t * 1e3:g}"),
    "unnamed milliseconds": csv_text(time=lambda t: f"{1.7e12 + t * 1000:.0f}"),
    "epoch seconds": csv_text(header="timestamp,ecg,ppg,abp", time=lambda t: f"{1.7e9 + t:.3f}"),
    "minutes": csv_text(header="time_min,ecg,ppg,abp", time=lambda t: f"{t / 60:.7f}"),
    "times rounded to 10 ms": csv_text(time=lambda t: f"{t:.2f}"),
    "times that grow coarser": csv_text(time=lambda t: f"{996 + t:.5g}"),
    "clock past midnight": csv_text(time=clock("%H:%M:%S.%f")),
    "clock in whole seconds": csv_text(time=lambda t: clock("%H:%M:%S")(t + 0.5)),
    "clock without hours": csv_text(time=clock("%M:%S.%f")),
    "iso dates": csv_text(time=clock("%Y-%m-%dT%H:%M:%S.%f+01:00")),
    "american dates": csv_text(time=clock("%m/%d/%Y %I:%M:%S.%f %p")),
    "rdsamp clock": csv_text(
        header="'Time and date','II','PLETH','ABP'\n'hh:mm:ss.mmm dd/mm/yyyy','mV','NU','mmHg'",
        time=clock("'[%H:%M:%S.%f %d/%m/%Y]'"),
    ),
    "rdsamp counts": csv_text(
        header="'sample interval','II','PLETH','ABP'\n'0.008 sec','mV','mV','mmHg'",
        time=lambda t: f"{180000 + t * 125:.0f}",
    ),
    "only the first rows timed": csv_text(time=lambda t: f"{t:g}" if t < 0.01 else ""),
    "rate in a note": "# Sampling rate: 125 Hz\n" + UNTIMED,
    "units row of dashes": csv_text(header="time,ecg,ppg,abp\n-,-,-,-"),
    "kPa in the header": csv_text(KPA, "time,ecg,ppg,ABP [kPa]"),
    "kPa in the name": csv_text(KPA, "time,ecg,ppg,abp_kpa"),
    "kPa in a units row": csv_text(KPA, "time,ecg,ppg,abp\n(s),(mV),,(kPa)"),
    "kPa in a note": csv_text(KPA, "Pressure in kPa\ntime,ecg,ppg,abp"),
    "labchart": labchart(),
    "labchart without times": labchart(time=None),
    "labchart without times, padded": labchart(time=None).replace("\n", "\t\n"),
    "labchart in ms": labchart(time=lambda t: f"{t * 1000:.0f}"),
    "labchart with dates": labchart(time=lambda t: f"{t:g},18/06/2020"),
    "labchart calibrated": labchart(KPA, units=CALIBRATED),
    "labchart range in kPa": labchart(KPA, units="Range=,10 mV,2 V,30.0 kPa", time=None),
    "labchart decimal commas": labchart(names="Lead II,PPG,Arterial BP").replace(".", ","),
    "labchart comments": labchart().replace("1\n", '1\t#* 5" up\t#2 b\n'),
    "acqknowledge": acqknowledge("\nsec,CH1,CH2,CH9\n,1000,1000,1000").replace(",", "\t"),
    "acqknowledge in minutes": acqknowledge(
        "\nmin,CH1,CH2,CH3\n,1000 samples,1000 samples,1000 samples",
        time=lambda t: f"{t / 60 + 20:g}",
    ).replace("\n", ",\n"),
    "acqknowledge without times": acqknowledge("\nCH1,CH2,CH3\n999,999,999", KPA, "kPa", time=None),
    "acqknowledge without a row of names": acqknowledge(""),
    "acqknowledge renamed": acqknowledge("\nsec,II,PLETH,ART\n,1000,1000,1000"),
    "line breaks in headings": csv_text(KPA, 'time,"ecg\n(mV)",ppg,"abp\n(kPa)"'),
    "acqknowledge double-spaced": acqknowledge("").replace("\n", "\r\r\n"),
    "rdsamp text": csv_text(
        header="   Elapsed time,     II,  PLETH,    ABP\n      (seconds),   (mV),   (NU), (mmHg)",
        time=lambda t: f"{t:15.3f}",
    ).replace(",", "\t"),
    "whole lines in quotes": in_quotes(
        csv_text(header='"time",ecg,ppg,abp', time=clock("'%T.%f'"))
    ),
    "R write.csv": row_names(csv_text(header='"","time","ecg","ppg","abp"'), '"{}"'),
    "R write.table": row_names(csv_text(header='"t","II","PPG","ABP"'), '"{}"').replace(",", " "),
    "R write.table unquoted": row_names(PLAIN, start=501).replace(",", "\t"),
    "R names": csv_text(KPA, "Time..ms.,X.II.,PPG..a.u..,ABP..kPa.", lambda t: f"{t * 1e3:g}"),
    "pandas index of times": csv_text(header=",ecg,ppg,abp"),
    "times with no heading": csv_text(header="ecg,ppg,abp"),
    "date and time between spaces": csv_text(time=clock("%F %T.%f")).replace(",", " "),
    "closing delimiters": with_rows(
        csv_text(header="time,sample,ecg,ppg,abp", time=lambda t: f"{t:g},{t * 125:.0f}"),
        lambda rows: [f"{row}," for row in rows],
    ),
    "an unused column of events": csv_text(header="time,ecg,ppg,abp,Events"),
    "packets stamped on arrival": csv_text(time=lambda t: clock("%F %T.%f")(jittered(0.05)(t))),
    "jitter in times with no unit": csv_text(time=lambda t: f"{jittered(0.012)(t) * 1e3:.0f}"),
    "jitter across midnight": csv_text(time=lambda t: clock("%T.%f")(t - 0.012 * (t == 3.008))),
    "day first, over a month's end": csv_text(time=clock("%d.%m.%y %T.%f")),
    "months by name": csv_text(time=clock("%d-%b-%Y %T.%f")),
    "a date that never changes": csv_text(time=clock("2024-02-29 %T.%f")),
}


@pytest.mark.parametrize("way", SAME)
def test_every_way_of_saving_gives_the_same_signals(saved, way):
    assert_holds(read(saved(SAME[way])), waves(), atol=1e-3)


@pytest.mark.parametrize(
    ("text", "signals"),
    [
        (UNTIMED, {}),
        (with_rows(UNTIMED, lambda rows: [*rows[:9], ",,", "", *rows[9:], *[",,"] * 99]), {}),
        (csv_text(header="sample,ecg,ppg,abp", time=lambda t: f"{t * 125:.0f}"), {}),
        (UNTIMED.replace("ecg,ppg,abp", "a,b,P1"), {"ecg": "A", "ppg": "b", "abp": "p1"}),
        (UNTIMED.partition("\n")[2], {"ecg": "1", "ppg": "2", "abp": "3"}),
        (lines_of(waves()), {}),
        ("Record 1\n" + lines_of(waves()).replace("\n", ",\r\n\r\n") + "End\n", {}),
        (lines_of(waves()).replace(",", ";").replace(".", ","), {}),
        (lines_of(waves(), ("ecg", "ppg", "abp")), {"ecg": "1", "ppg": "2", "abp": "3"}),
        (row_names(UNTIMED), {}),
        (
            row_names(with_rows(UNTIMED.replace("abp", "abp,cvp"), lambda r: [f"{x}," for x in r])),
            {},
        ),
        (UNTIMED.replace("ecg", "Channels:,ecg"), {}),
    ],
    ids=range(12),
)
def test_flags_supply_what_the_file_lacks(saved, text, signals):
    assert "--fs" in refusal(saved(text), signals=signals)
    assert_holds(read(saved(text), signals=signals, fs_hz=125), waves())


def test_the_files_own_rate_outranks_the_flag(saved):
    assert rate(read(saved(PLAIN), fs_hz=250)) == 125


@pytest.mark.parametrize("fs_hz", [62.5, 124.945, 128, 249.89, 360, 1000])
def test_the_rate_is_recovered_from_times_rounded_to_milliseconds(saved, fs_hz):
    found = read(saved(csv_text(waves(60, fs_hz), fs_hz=fs_hz)))
    assert rate(found) == pytest.approx(fs_hz, abs=0.005)
    assert len(list(found.pieces())) == 1


def test_jitter_in_the_times_opens_no_gap(saved):
    rng = np.random.default_rng(0)
    text = csv_text(time=lambda t: f"{1 + t + rng.uniform(-0.0035, 0.0035):.4f}")
    assert_holds(read(saved(text)), waves())


@pytest.mark.parametrize("word", ["", "-", "NaN", "nan", "NA", "#N/A", "-nan(ind)", "inf"])
def test_a_missing_value_keeps_its_place(saved, word):
    text = with_rows(PLAIN, lambda rows: [f"0.000,0,3,{word}", *rows[1:]])
    assert_holds(read(saved(text)), {"abp": np.r_[np.nan, waves()["abp"][1:]]})


@given(first=st.integers(10, 900), count=st.integers(3, 80), batch=st.sampled_from([97, 4096]))
def test_rows_left_out_become_a_gap_of_their_length(saved, monkeypatch, first, count, batch):
    monkeypatch.setattr(text_signals, "BATCH_ROWS", batch)
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 1000)
    expected = waves()["abp"]
    expected[first : first + count] = np.nan
    path = saved(with_rows(PLAIN, lambda rows: rows[:first] + rows[first + count :]))
    assert_holds(read(path), {"abp": expected})


def test_a_long_run_of_empty_rows_without_times_is_missing_samples(saved):
    path = saved(with_rows(UNTIMED, lambda rows: [*rows[:100], *[",,"] * 50, *rows[150:]]))
    expected = waves()["abp"]
    expected[100:150] = np.nan
    assert_holds(read(path, fs_hz=125), {"abp": expected})


def test_a_slower_signal_in_every_fourth_row_is_joined_but_not_across_a_missing_value(saved):
    whole = waves(8, 500)
    sparse = np.where(np.arange(4000) % 4, np.nan, whole["abp"])
    sparse[400] = np.nan
    found = laid_out(read(saved(csv_text({**whole, "abp": sparse}, fs_hz=500))), "abp")
    assert list(np.flatnonzero(np.isnan(found))) == [*range(397, 404), 3997, 3998, 3999]
    assert np.nanmax(np.abs(found - whole["abp"])) < 0.05


def test_a_start_time_is_taken_only_from_an_unambiguous_date(saved):
    assert read(saved(csv_text(time=clock("%Y-%m-%d %H:%M:%S.%f")))).start_time == (
        "2024-02-29T23:59:57.000"
    )
    assert read(saved(SAME["american dates"])).start_time is None


@pytest.mark.parametrize(
    ("first", "second", "days"),
    [
        ("01/02/2024", "02/02/2024", 1),
        ("12/31/23", "01/01/24", 1),
        ("01/20/2024", "02/03/2024", 14),
        ("28.02.2024", "02.03.2024", 3),
    ],
)
def test_a_gap_of_days_is_counted_in_the_order_that_fits_the_dates(saved, first, second, days):
    starts = [piece.start_s for piece in read(saved(two_dates(first, second))).pieces()]
    assert starts == [0, days * 86400 - 22 * 3600 + 4]


def test_a_gap_is_found_among_jittered_packets(saved):
    path = saved(csv_text(time=lambda t: f"{jittered(0.012)(t) + 2 * (t >= 4):.3f}"))
    assert [piece.start_s for piece in read(path).pieces()] == pytest.approx([0, 6], abs=0.02)


@pytest.mark.parametrize("block_bytes", [300, 1 << 20])
def test_each_labchart_block_is_read_by_its_own_header(saved, monkeypatch, block_bytes):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", block_bytes)
    fast = waves(4, 250)
    swapped = {"abp": fast["abp"] / 7.500617, "ecg": fast["ecg"], "ppg": fast["ppg"]}
    last = labchart(swapped, "ABP,ECG,PPG", "Range=,30 kPa,1 V,1 V", fs_hz=250, time=None)
    found = read(saved(labchart() + labchart(names="ECG,PPG,CVP") + last))
    first, second = (piece.channels["abp"] for piece in found.pieces())
    assert [piece.start_s for piece in found.pieces()] == [0, 15]
    assert (first.fs_hz, second.fs_hz) == (125, 250)
    np.testing.assert_allclose(second.samples, fast["abp"], atol=1e-3)
    assert found.losses == ["the block at line 1006: no ABP among its signals: time, ECG, PPG, CVP"]


def test_exported_channels_can_be_named_by_their_numbers_and_titles(saved):
    swapped = {"ppg": waves()["ecg"], "ecg": waves()["ppg"]}
    assert_holds(read(saved(SAME["acqknowledge"]), signals={"ecg": "ch2", "ppg": "CH1"}), swapped)
    text = labchart(names="Channel 1,Channel 2,Finger PPG", units="Range=,*,*,*", time=None)
    assert "signals: Channel 1, Channel 2, Finger PPG" in refusal(saved(text))
    named = {"ecg": "Channel 2", "ppg": "Channel 1", "abp": "Finger PPG"}
    assert_holds(read(saved(text), signals=named), swapped)


REFUSED = {
    "is empty": "\n\n",
    "header but no samples": "time,ecg,ppg,abp\n",
    "HTML page": "<html><body>503</body></html>",
    "not a table of samples": "Notes on the ECG\nIt was noisy.\nWe tried again.\n",
    "no header row": PLAIN.partition("\n")[2],
    "no ABP among its signals: time, ecg, ppg, CVP": PLAIN.replace("abp", "CVP"),
    "among its signals: a, b, c": UNTIMED.replace("ecg,ppg,abp", "a,b,c"),
    "line 12: abp is 'high'": with_rows(PLAIN, lambda r: [*r[:10], "0.08,1,1,high", *r[11:]]),
    "line 2: 7 values under 4": with_rows(PLAIN, lambda r: [x.replace(".", ",") for x in r[1:]]),
    "line 502: time goes backwards": with_rows(PLAIN, lambda rows: rows[:500] + rows),
    "rise by 1 a row": csv_text(time=lambda t: f"{t * 125:.0f}"),
    "numerics": csv_text(header="time [s],ecg,ppg,abp", fs_hz=1),
    "changes, between": csv_text(waves(80), time=lambda t: f"{max(t, 2 * t - 40):.3f}"),
    "raw converter counts": csv_text({**waves(), "abp": waves()["abp"] * 40}),
    "is in V, not mmHg": PLAIN.replace("abp", "abp (V)"),
    "in kPa is converted if it says so": csv_text(KPA),
    "truncated or damaged gzip": gzip.compress(PLAIN.encode())[:-20],
    "ecg=N,ppg=N,abp=N, where each N is that signal's column, from 1 to 4": PLAIN[17:],
    "too few columns: 1, for ECG, PPG, ABP": "0.5\n" * 9,
    "5 headings over 4 columns": csv_text(header="time,ecg,ppg,abp,cvp").replace(",", "\t"),
    "5 headings over 4 columns, so": csv_text(header="time ECG PPG ABP Finger").replace(",", " "),
    "line 2: 5 values under 4": with_rows(PLAIN, lambda rows: [f"{row},7" for row in rows]),
    "5 values under 4 headings": "# fs: 125\n"
    + row_names(csv_text(header="resp,ecg,ppg,abp,", time=lambda t: "0")),
    "do not line up": labchart(time=lambda t: f"{np.sin(9 * t):.2f}"),
    "ABP is in V": labchart(units="Range=,10 mV,2 V,10 V"),
    "line 1508: ABP is 'x'": labchart() + labchart().replace("\n3.976", "\n3.97\t0\t0\tx\n3.976"),
    "lists 3 channels": acqknowledge("\nCH1,CH2,CH3,CH4\n1,1,1,1"),
    "line 502: time goes back": two_dates("01/21/2021", "01/20/2021", ("00:10", "22:58")),
    "502: time goes back": two_dates("2021-01-21", "2021-01-20", ("00:10", "06:00")),
    "day or the month comes first": two_dates("01/02/2024", "03/02/2024"),
    "line 34: time goes backwards": csv_text(time=lambda t: f"{t - t // 0.2559 * 0.032:.3f}"),
    "limit of 1 MB": PLAIN + "8,0,0," + " " * 1_200_000 + "1",
    "truncated or ragged": lines_of(waves())[:-500],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_ambiguous_or_broken_is_refused_with_its_cause(saved, cause):
    assert cause in refusal(saved(REFUSED[cause]))


@settings(max_examples=200)
@given(
    way=st.sampled_from(
        ["plain", "units row", "iso dates", "decimal commas", "spaces", "labchart", "acqknowledge"]
    ),
    at=st.integers(0, 400),
    cut=st.integers(0, 40),
    junk=st.text(',;"\n\t .:-e9x#[', max_size=6),
)
def test_damaged_text_is_refused_or_read_in_time_order(saved, way, at, cut, junk):
    path = saved(SAME[way][:at] + junk + SAME[way][at + cut : 900])
    if not refusal(path):
        starts = [piece.start_s for piece in read(path).pieces()]
        assert starts == sorted(set(starts))
