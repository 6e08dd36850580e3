import json
from pathlib import Path

import pytest

from bpbench.errors import UsageError
from bpbench.experiment.build import build_experiment
from tests.support.cli import bpbench, bpbench_json
from tests.support.tables import cohort, write_table_dataset


def test_a_split_file_gives_the_same_split_in_another_lab(tmp_path):
    file = tmp_path / "split.json"
    write_table_dataset(tmp_path / "here", cohort())
    write_table_dataset(tmp_path / "there", cohort(), name="theirs", per_shard=7)
    flags = ["--protocol", "calibrated", "--seed", 3, "--folds", 2, "--output", file]
    ours = bpbench_json("split", *flags, workspace=tmp_path / "here")
    resaved = json.dumps(json.loads(file.read_text()), indent=2).replace("\n", "\r\n")
    file.write_text(resaved, encoding="utf-8-sig")
    rows = bpbench_json(
        "evaluate", "--model", "mean", "--split", file, workspace=tmp_path / "there"
    )
    assert {row["split"] for row in rows} == {ours["fingerprint"]}


def test_a_lab_whose_data_differs_is_told_how(tmp_path):
    file = tmp_path / "split.json"
    write_table_dataset(tmp_path / "here", cohort(10))
    write_table_dataset(tmp_path / "there", cohort(9) | {"s03/r0": ("s03", 41)})
    bpbench("split", "--output", file, workspace=tmp_path / "here")
    done = bpbench("split", "--split", file, workspace=tmp_path / "there", exit_code=2)
    assert "subjects missing here: s09" in done.stderr
    assert "subjects whose records differ: s03" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"protocol": "subjects"}, "Did you mean 'subject'"),
        ({"seed": [1, -1]}, "cannot be a seed"),
        ({"calibration": "finetune"}, "has no calibration"),
        ({"split": Path("absent.json")}, "cannot read the split file"),
    ],
)
def test_wrong_split_flags_are_refused_without_a_dataset(flags, message):
    with pytest.raises(UsageError, match=message):
        build_experiment(flags)
