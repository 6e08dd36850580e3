import io

import pytest

from bpbench.errors import UsageError
from bpbench.text.lists import read_list


@pytest.mark.parametrize(
    "text",
    [
        "007\r\np00/p000020/\r\n",
        "# mine\n\n  007  \n007\np00/p000020/ # second",
        'Chosen for the study\nRecord ID;age\n"007";61\n;\np00/p000020/;70\n',
        "007, p00/p000020/",
        "subject\n=\"007\"\n'p00/p000020/'\n",
    ],
)
def test_every_way_of_typing_gives_the_same_names(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8-sig")
    assert read_list(tmp_path / "a.txt") == ["007", "p00/p000020/"]


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"a\nb\n")))
    assert read_list("-") == ["a", "b"]


def test_an_empty_list_is_refused_rather_than_taken_for_everything(tmp_path):
    (tmp_path / "a.txt").write_text("record\n\n")
    with pytest.raises(UsageError, match="lists nothing"):
        read_list(tmp_path / "a.txt")
