import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpbench.errors import UsageError
from bpbench.text import decoding
from bpbench.text.numbers import parse_number
from bpbench.text.tables import read_table

PLAIN = "subject,sbp,sbp_pred\n007,120.5,119\nNA,,1200.25\n"


def table(folder, text, **options):
    (folder / "a.csv").write_text(text)
    return read_table(folder / "a.csv", ("subject", "sbp"), ("sbp", "sbp_pred"), **options)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", "\t").rstrip(),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("\n", "\n\n") + ",,\n,,\n",
        "SBP by subject,,\n,,\n" + PLAIN + "End of table\n",
        "Subject, SBP (mmHg), SbpPred\n 007 , 120.5, 119\nNA, NaN, 1200.25\n",
        'subject,sbp,sbp_pred\n,mmHg,mmHg\n"007","120,5","119"\nNA,-,"1.200,25"\n',
        ',subject,sbp,sbp_pred\n0,="007",120.5,119\n,subject,sbp,sbp_pred\n1,NA,n/a,"1,200.25"\n',
        "subject  sbp  sbp_pred\n007  120.5  119\nNA  -  1200.25\n",
        '"subject" "sbp" "sbp_pred"\n"1" "007" 120.5 119\n"2" "NA" NA 1200.25\n',
        '"","subject","SBP..mmHg.","sbp.pred"\n"1","007",120.5,119\n"2","NA",NA,1200.25\n',
        "Unnamed: 0,subject,sbp,sbp_pred\n0,007,120.5,119\n1,NA,#DIV/0!,1200.25\n",
        '"subject,sbp,sbp_pred"\n"""007"",120.5,119"\n"NA,,1200.25"\n',
    ],
)
def test_every_way_of_saving_gives_the_same_table(tmp_path, text):
    found = table(tmp_path, text)
    assert list(found.columns) == ["subject", "sbp", "sbp_pred"]
    assert list(found["subject"]) == ["007", "NA"]
    np.testing.assert_array_equal(found["sbp"], [120.5, np.nan])
    np.testing.assert_array_equal(found["sbp_pred"], [119, 1200.25])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("subject,sbp\n", "no rows"),
        ("a,b\n1,2\n", "no known column"),
        ("subject,sbp,SBP\na,1,2\n", "two columns named 'sbp'"),
        ("subject,sbp\na,1\n\nb,high\n", "line 4: sbp is 'high'"),
        ("subject,sbp\na,120,5\n", "line 2: 3 values under 2 headings"),
        ("subject,sbp\n1,7,120\n2,8,130\n", "line 2: 3 values under 2 headings"),
        ("subject,sbp,\n1,7,120\n2,8,130\n", "line 2: 3 values under 2 headings"),
        ("row,subject,sbp\na,120\n", "3 headings over 2 columns"),
        ("subject,sbp\na,inf\n", "line 2: sbp is infinite"),
        ("subject\tsbp\na\t1,200\nb\t900\n", "line 2: the comma in '1,200'"),
        ('sbp,subject\n1,"a\n2,b\n', "line 2: a quotation mark is never closed"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(UsageError, match=cause):
        table(tmp_path, text)


def test_an_unnamed_first_column_is_told_by_the_text_that_it_displaces(tmp_path):
    found = table(tmp_path, "subject\tsbp\n1\tann\t120\n2\tbob\t130\n")
    assert (list(found["subject"]), list(found["sbp"])) == (["ann", "bob"], [120, 130])


def test_units_aliases_and_a_misspelt_column(tmp_path):
    found = table(tmp_path, "Patient,SBP [kPa],sbp_prd\na,16,1\n", aliases={"patient": "subject"})
    assert (found["subject"][0], found.units["sbp"]) == ("a", "kPa")
    with pytest.raises(UsageError, match="Did you mean 'sbp_prd'"):
        found.require("sbp_pred")


def test_rows_and_lines_survive_being_read_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 61)
    names = [f"two\nlines {n}" if n % 7 == 0 else f"s{n}" for n in range(600)]
    found = table(tmp_path, "subject,sbp\n" + "".join(f'"{s}",{n}\n' for n, s in enumerate(names)))
    assert list(found["subject"]) == names
    assert list(found["sbp"]) == list(range(600))
    assert list(np.diff(found.lines)) == [1 + name.count("\n") for name in names[:-1]]


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_thousands_are_read_under_either_decimal_mark(value, marks):
    text = f"{value:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_number(text) == float(f"{value:.2f}")


@given(
    at=st.integers(0, len(PLAIN)), cut=st.integers(0, 9), junk=st.text(',;"\n\t .-e1x#', max_size=5)
)
def test_a_damaged_table_is_refused_or_has_even_columns(tmp_path, at, cut, junk):
    try:
        found = table(tmp_path, PLAIN[:at] + junk + PLAIN[at + cut :])
    except UsageError as error:
        assert "a.csv" in error.cause
    else:
        assert {len(column) for column in found.columns.values()} == {len(found)}
