import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpbench.text.escape import csv_text, from_csv_text, latex_text, markdown_text, one_line


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t1", "\r1"])
def test_a_formula_is_marked_as_text(text):
    assert csv_text(text) == f"'{text}"


def test_an_ordinary_name_is_unchanged():
    for escape in (csv_text, latex_text, markdown_text, one_line):
        assert escape("kamanditya2024-no-rr") == "kamanditya2024-no-rr"


@given(st.text("'=+-@ \ta1"))
def test_an_id_comes_back_from_a_csv_as_it_was(text):
    assert from_csv_text(csv_text(text)) == text


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("a_b%", r"a\_b\%"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("<b>&$#", r"\textless{}b\textgreater{}\&\$\#"),
        ("[1]*--x", "{[}1{]}{*}-{}-x"),
        ("a\nb", r"a\textbackslash{}nb"),
    ],
)
def test_latex_shows_text_as_it_is(text, escaped):
    assert latex_text(text) == escaped


def test_markdown_makes_no_markup_of_text():
    assert markdown_text("<b>|_x_[a](b)\n") == r"&lt;b&gt;\|\_x\_\[a\](b)\\n"


def test_control_codes_are_spelt_out():
    assert one_line("\x1b[2J\ta") == r"\x1b[2J\ta"
