import pytest

from tests.support.cli import bpbench, bpbench_json
from tests.support.studies import write_cuff_study


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    bpbench("curate", *write_cuff_study(root / "source", 5), workspace=root / "work")
    for flags in ([], ["--protocol", "calibrated"]):
        bpbench("evaluate", "--model", "mean", *flags, workspace=root / "work")
    return root / "work"


def test_every_row_of_the_first_board_is_written_with_age_and_sex(work):
    board = bpbench_json("leaderboard", "--protocol", "subject", workspace=work)
    lines = bpbench_json("export", "--what", "subjects", workspace=work)
    assert {line["model"]: line["sbp_mae"] for line in lines} == pytest.approx(
        {row["model"]: row["sbp"]["subject_mae"] for row in board}
    )
    number = int(lines[0]["subject"][-1])
    assert (lines[0]["age_years"], lines[0]["sex"]) == (
        50 + 3 * number,
        ["female", "male"][number % 2],
    )


@pytest.mark.parametrize("ending", ["xlsx", "npz", "mat"])
def test_one_model_is_written_in_any_format(work, tmp_path, ending):
    flags = ("--what", "subjects", "--model", "hold", "--output", tmp_path / f"s.{ending}")
    assert bpbench_json("export", *flags, workspace=work)["rows"] == 1
