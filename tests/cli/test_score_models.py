"""`score` gives one result for each model of a table, and never guesses the reference."""

import re
import shlex

import pytest

from tests.support.cli import bpbench, bpbench_json

WINDOWS = [("a", 120, 80), ("a", 130, 70), ("b", 140, 90)]


@pytest.fixture
def table(tmp_path):
    def write(header, *blocks):
        """Each block gives a row for each window, from its subject `s` and pressures `p(error)`."""
        lines = [
            block(s, lambda error, sbp=sbp, dbp=dbp: f"{sbp + error},{dbp + error}")
            for block in blocks
            for s, sbp, dbp in WINDOWS
        ]
        (tmp_path / "p.csv").write_text("\n".join([header, *lines]))
        return tmp_path / "p.csv"

    return write


def long_table(table, column):
    return table(
        f"subject,{column},sbp,dbp,sbp_pred,dbp_pred",
        lambda s, p: f"{s},tall trees,{p(0)},{p(2)}",
        lambda s, p: f"{s},net,{p(0)},{p(5)}",
    )


def three_pairs(table, columns):
    return table(f"subject,{columns}", lambda s, p: f"{s},{p(0)},{p(2)},{p(5)}")


def maes(*args, **options):
    rows = bpbench_json("score", *args, **options)
    return {row["model"]: row["sbp"]["mae"] for row in (rows if isinstance(rows, list) else [rows])}


def advice(message, flag):
    """Return each use of a flag that a message suggests, as a shell would split it."""
    return [shlex.split(each) for each in re.findall(rf"{flag} (?:'[^']+'|\w+)", message)]


@pytest.mark.parametrize("column", ["model", "Model Name", "ModelName", "method", "algorithm"])
def test_each_value_of_a_model_column_is_scored_alone(table, column):
    assert maes(long_table(table, column)) == {"tall trees": 2, "net": 5}


@pytest.mark.parametrize(
    "pattern", ["{t}_pred_{m}", "{m}_{t}_pred", "Pred {t} {m}", "{t}_{m}_est", "{t}_{m}", "{m}_{t}"]
)
def test_each_pair_of_prediction_columns_is_a_model(table, pattern):
    columns = ",".join(pattern.format(t=t, m=m) for m in ("trees", "net") for t in ("sbp", "dbp"))
    text = three_pairs(table, f"sbp_true,dbp_true,{columns}").read_text()
    assert maes("-", input=text) == {"trees": 2, "net": 5}


@pytest.mark.parametrize("second", ["{}_est", "{}_pred2", "{}_pred.1", "pred_{}"])
def test_a_second_pair_beside_the_usual_one_is_not_ignored(table, second):
    columns = f"sbp,dbp,sbp_pred,dbp_pred,{second.format('sbp')},{second.format('dbp')}"
    assert sorted(maes(three_pairs(table, columns)).values()) == [2, 5]


@pytest.mark.parametrize("other", ["{}_pred_upper", "{}_baseline"])
def test_columns_that_are_no_model_are_named_and_not_scored(table, other):
    columns = f"sbp,dbp,sbp_pred,dbp_pred,{other.format('sbp')},{other.format('dbp')}"
    file = three_pairs(table, columns)
    assert maes(file) == {"p": 2}
    assert f"not scored: {other.format('sbp')}" in bpbench("score", file).stderr


def test_one_model_keeps_the_json_object_and_several_give_a_list_of_them(table):
    file = long_table(table, "model")
    both = bpbench_json("score", file)
    assert bpbench_json("score", file, "--model", "net") == both[1]
    text = bpbench("score", file).stdout
    assert "2 models" in text and "tall trees: 3 rows" in text and "net: 3 rows" in text
    plain = table("subject,sbp,dbp,sbp_pred,dbp_pred", lambda s, p: f"{s},{p(0)},{p(5)}")
    assert bpbench_json("score", plain) == both[1] | {"model": "p"}


def test_a_name_needs_one_model_and_the_advice_chooses_it(table):
    flags = (long_table(table, "model"), "--name", "mine")
    (choice,) = advice(bpbench("score", *flags, exit_code=2).stderr, "--model")
    assert maes(*flags, *choice) == {"mine": 2}


def test_an_unknown_column_that_repeats_the_references_is_not_pooled_in_silence(table):
    file = long_table(table, "variant")
    (flag,) = advice(bpbench("score", file).stderr, "--model-column")
    assert "pooled" in bpbench_json("score", file)["notes"][-1]
    assert maes(file, *flag) == {"tall trees": 2, "net": 5}


def test_models_with_different_rows_get_a_warning_and_a_row_needs_its_model(table):
    file = long_table(table, "model")
    file.write_text(file.read_text() + "\nc,net,100,60,100,60")
    assert "cannot be compared" in bpbench("score", file).stderr
    file.write_text(file.read_text() + "\nc,,100,60,100,60")
    assert "line 9: model is empty" in bpbench("score", file, exit_code=2).stderr


@pytest.mark.parametrize(
    "patterns",
    [("{}", "{}_ref"), ("{}_true", "true_{}"), ("{}_cuff", "{}_abp"), ("{}_ref1", "{}_ref2")],
)
def test_two_possible_references_are_asked_about_and_each_answer_works(table, patterns):
    columns = ",".join(pattern.format(t) for pattern in patterns for t in ("sbp", "dbp"))
    file = three_pairs(table, f"{columns},sbp_pred,dbp_pred")
    error = bpbench("score", file, exit_code=2).stderr
    assert [maes(file, *flag) for flag in advice(error, "--reference")] == [{"p": 5}, {"p": 3}]


def test_of_two_unmarked_pairs_the_one_not_chosen_is_the_prediction(table):
    file = table("subject,sbp_cuff,dbp_cuff,sbp,dbp", lambda s, p: f"{s},{p(0)},{p(2)}")
    flags = advice(bpbench("score", file, exit_code=2).stderr, "--reference")
    assert [bpbench_json("score", file, *flag)["sbp"]["md"] for flag in flags] == [2, -2]


def test_a_column_of_words_is_no_reference(table):
    header = "subject,sbp,dbp,sbp_label,sbp_pred,dbp_pred"
    assert maes(table(header, lambda s, p: f"{s},{p(0)},high,{p(2)}")) == {"p": 2}


def test_a_reference_with_an_unknown_name_can_be_chosen(table):
    file = three_pairs(table, "sbp_omron,dbp_omron,sbp_a,dbp_a,sbp_b,dbp_b")
    flag = advice(bpbench("score", file, exit_code=2).stderr, "--reference")[0]
    assert maes(file, *flag) == {"a": 2, "b": 5}


@pytest.mark.parametrize("column", ["record_id", "Record", "caseid"])
def test_records_stand_in_for_subjects_with_a_warning(table, column):
    header = f"window_id,{column},sbp_true,dbp_true,sbp_pred,dbp_pred"
    file = table(header, lambda s, p: f"{p(0)[:3]},{s},{p(0)},{p(2)}")
    row = bpbench_json("score", file, "--name", "mine")
    assert (row["model"], row["subjects"], row["sbp"]["mae"]) == ("mine", 2, 2)
    assert "come from the same person" in row["notes"][-1]
    assert "come from the same person" in bpbench("score", file).stderr
