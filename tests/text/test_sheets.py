import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from bpbench.errors import UsageError
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import ReadOptions
from bpbench.text import sheets
from bpbench.text.lists import read_list
from bpbench.text.tables import read_table
from tests.support.recordings import assert_holds, read, refusal, waves

TABLE = [["Subject", "SBP"], [58, 120.5], ["ann", "=1/0"]]
NOTES = [["Notes"], ["ECG", "was noisy"]]


def workbook(path, *tables, time_format="General"):
    with xlsxwriter.Workbook(path) as book:
        times = book.add_format({"num_format": time_format})
        for rows in tables:
            sheet = book.add_worksheet()
            for row, cells in enumerate(rows, 1):
                for column, cell in enumerate(cells, 1):
                    result = ["#DIV/0!"] if cell == "=1/0" else []
                    sheet.write(row, column, cell, times if column == 1 else None, *result)
    return path


def signals(time=lambda t: t, raised=0):
    rows = zip(*waves(2).values(), strict=True)
    values = [[time(n / 125), ecg, ppg, abp + raised] for n, (ecg, ppg, abp) in enumerate(rows)]
    return [["Time", "II", "PLETH", "ABP\n(mmHg)"], *values]


def rewritten(path, edit):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, edit(data) if "sheets/" in name else data)
    return path


def table(path):
    return read_table(path, ("subject", "sbp"), ("sbp", "time_s"))


@pytest.mark.parametrize(
    ("time", "time_format"),
    [
        (lambda t: t, "General"),
        (lambda t: datetime(2024, 2, 29, 23, 59, 59) + timedelta(seconds=t), "d/m/yy h:mm:ss"),
        (lambda t: (86399 + t) / 86400, "hh:mm:ss.000"),
        (lambda t: (86399 + t) / 86400, "[h]:mm:ss.000"),
    ],
    ids=["seconds", "dates", "times of day", "durations"],
)
def test_a_sheet_of_signals_is_read_whatever_its_cells_of_time(tmp_path, time, time_format):
    path = workbook(tmp_path / "a.xlsx", signals(time), time_format=time_format)
    assert_holds(read(path), waves(2))


def test_each_sheet_of_signals_is_a_record_and_other_sheets_are_passed_over(tmp_path):
    workbook(tmp_path / "one.xlsx", [], NOTES, signals(), TABLE)
    workbook(tmp_path / "two.xlsx", signals(), NOTES, signals(raised=9))
    refs = list_records("local", tmp_path, ReadOptions()).records
    assert [ref.record for ref in refs] == ["one", "two/1", "two/3"]
    for ref, raised in zip(refs, (0, 0, 9), strict=True):
        assert_holds(open_record(ref, ReadOptions()), {"abp": waves(2)["abp"] + raised})


def test_a_sheet_has_the_subject_of_its_workbook(tmp_path):
    workbook(tmp_path / "2.xlsx", signals(), signals())
    who = workbook(tmp_path / "who.xlsx", [["file", "patient"], [1, "ann"], [2, 58]])
    refs = list_records("local", tmp_path, ReadOptions(), str(who)).records
    assert [(ref.record, ref.subject) for ref in refs] == [("2/1", "58"), ("2/2", "58")]


def test_a_table_is_found_on_any_sheet_with_its_rows_numbers(tmp_path):
    found = table(workbook(tmp_path / "a.xlsx", [], NOTES, TABLE))
    assert (list(found["subject"]), list(found.lines)) == (["58", "ann"], [3, 4])
    np.testing.assert_array_equal(found["sbp"], [120.5, np.nan])


def test_a_list_may_be_a_workbook(tmp_path):
    assert read_list(workbook(tmp_path / "a.xlsx", [], TABLE)) == ["58", "ann"]


def test_cells_that_do_not_say_where_they_are_are_read(tmp_path):
    path = workbook(tmp_path / "a.xlsx", TABLE)
    rewritten(path, lambda xml: re.sub(rb'<c r="\w+"', b"<c", xml))
    assert list(table(path)["subject"]) == ["58", "ann"]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda xml: xml.replace(b'r="C4"', b'r="XFD900000"'), "row 900,000 and column 16,384"),
        (lambda xml: xml.replace(b'r="C2"', b'r="XFD900000"'), "row 900,000 and column 16,384"),
        (lambda xml: xml[: xml.index(b"</row>") - 9], "is damaged"),
    ],
)
def test_a_stray_cell_or_broken_sheet_is_refused(tmp_path, edit, cause):
    assert cause in refusal(rewritten(workbook(tmp_path / "a.xlsx", TABLE), edit))


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet"])
def test_a_file_that_is_cut_short_or_unpacks_too_far_is_refused(tmp_path, monkeypatch, name):
    workbook(tmp_path / "a.xlsx", TABLE)
    pd.DataFrame({"subject": ["a"], "sbp": [120]}).to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(sheets, "MAX_UNPACKED_BYTES", 50)
    with pytest.raises(UsageError, match="over the limit"):
        table(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-99])
    with pytest.raises(UsageError, match=f"{name} is damaged"):
        table(tmp_path / name)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(58, 60, name="subject"),
        pd.Index([58.0, 59.0], name="subject"),
        pd.CategoricalIndex(["58", "59"], name="subject"),
    ],
)
def test_parquet_keeps_an_index_of_subjects_and_the_meaning_of_its_types(tmp_path, index):
    columns = {
        "sbp": np.array([120.1, np.nan], np.float32),
        "time_s": pd.to_timedelta([1.5, None], "s"),
        "wave": [[1, 2], [3]],
    }
    pd.DataFrame(columns, index).to_parquet(tmp_path / "a.parquet")
    found = table(tmp_path / "a.parquet")
    assert (list(found.columns), list(found["subject"])) == (
        ["sbp", "time_s", "subject"],
        ["58", "59"],
    )
    np.testing.assert_array_equal([found["sbp"], found["time_s"]], [[120.1, np.nan], [1.5, np.nan]])
