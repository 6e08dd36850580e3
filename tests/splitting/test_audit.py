import pytest

from bpbench.splitting.audit import audit
from bpbench.splitting.protocols import SplitSettings
from bpbench.splitting.splits import make_split
from bpbench.storage.datasets import Dataset
from tests.support.beats import beats_of
from tests.support.cli import bpbench, bpbench_json
from tests.support.curating import simulated, write_signals
from tests.support.tables import cohort, write_table_dataset


@pytest.mark.parametrize(("twins", "suspect"), [(0, False), (3, True), (30, True)])
def test_a_few_plain_twins_or_many_give_a_split_away(tmp_path, monkeypatch, twins, suspect):
    dataset = write_table_dataset(tmp_path, cohort(60, 2), per_shard=60)
    people = [*range(60 - twins), *range(twins)]
    monkeypatch.setattr(Dataset, "typical_beats", lambda _: beats_of(people))
    found = audit(make_split(dataset, SplitSettings(folds=5)))
    assert (found["suspect"], found["subjects"]) == (suspect, 60)
    assert audit(make_split(dataset, SplitSettings("random"))) is None


def test_given_ids_win_and_the_board_says_when_they_part_one_person(tmp_path):
    for number in range(1, 7):
        for day, start in (("mon", 0), ("tue", 3750)):
            signals = {role: x[start : start + 3750] for role, x in simulated(number, 1).items()}
            write_signals(tmp_path / f"source/p{number}_{day}", signals)
    for ids, leaks in (("{subject}", True), ("{subject}_*", False)):
        flags = ["--from", tmp_path / "source", "--subjects-from", ids, "--jobs", 1]
        work = tmp_path / str(leaks)
        assert bpbench_json("curate", *flags, workspace=work)["subjects"] == (12 if leaks else 6)
        assert ("probably leaks" in bpbench("split", "--folds", 3, workspace=work).stdout) == leaks
        board = bpbench(
            "evaluate", "--model", "mean", "--folds", 3, "--jobs", 1, workspace=work
        ).stdout
        assert ("This split probably leaks" in board) == leaks
        assert bpbench_json("leaderboard", workspace=work)[0]["audit"]["suspect"] == leaks
