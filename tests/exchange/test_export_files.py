import gzip
import io

import numpy as np
import pyarrow.parquet
import pytest
from python_calamine import CalamineWorkbook
from scipy.io import loadmat

from bpbench.errors import UsageError
from bpbench.exchange import export_files
from tests.support.cli import bpbench, bpbench_json

NAMES = ["=1+1", "007", "http://é"]
PIECE = {
    "window_id": np.array(NAMES),
    "sbp": np.array([120.1, np.nan, 90], np.float32),
    "ppg": np.arange(6, dtype=np.float32).reshape(3, 2),
}


def written(name):
    file = io.BytesIO()
    assert export_files.WRITERS[name]([PIECE, PIECE], file) == 6
    return io.BytesIO(file.getvalue())


def test_each_format_opens_with_its_own_reader_and_text_stays_text():
    assert gzip.decompress(written("csv.gz").read()) == written("csv").read()
    table = pyarrow.parquet.read_table(written("parquet")).to_pydict()
    assert (table["window_id"], table["ppg_1"]) == (NAMES * 2, [1, 3, 5] * 2)
    rows = CalamineWorkbook.from_filelike(written("xlsx")).get_sheet_by_index(0).to_python()
    assert rows[:3] == [
        ["window_id", "sbp", "ppg_0", "ppg_1"],
        ["=1+1", 120.1, 0, 1],
        ["007", "", 2, 3],
    ]
    found = loadmat(written("mat"), squeeze_me=True)
    assert (found["window_id"].tolist(), found["ppg"].shape) == (NAMES * 2, (6, 2))


def test_a_table_too_large_for_a_sheet_is_refused(monkeypatch):
    monkeypatch.setattr(export_files, "_SHEET_ROWS", 6)
    with pytest.raises(UsageError, match="parquet"):
        written("xlsx")


@pytest.mark.parametrize("flags", [["x.json"], ["x.XLS"], ["x.xlsx", "--format", "csv"]])
def test_a_file_is_never_other_than_its_extension_says(work, flags, monkeypatch):
    monkeypatch.chdir(work)
    assert (
        "End its name" in bpbench("export", "--output", *flags, workspace=work, exit_code=2).stderr
    )
    assert not (work / flags[0]).exists()


@pytest.mark.slow
def test_predictions_score_the_same_from_every_format(work, tmp_path):
    bpbench("evaluate", "--model", "pat", workspace=work)
    maes = []
    for ending in ("txt", "csv.gz", "npz", "parquet", "xlsx", "mat"):
        file = tmp_path / f"p.{ending}"
        bpbench(
            "export", "--what", "predictions", "--model", "pat", "--output", file, workspace=work
        )
        maes.append(bpbench_json("score", file, workspace=work)["sbp"]["mae"])
    assert maes == pytest.approx([maes[0]] * 6, abs=1e-4)
