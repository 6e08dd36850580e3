import gzip
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpbench.errors import UsageError
from bpbench.text.decoding import read_text, text_blocks

TEXT = "record,subject\nbed 1,José – µ\n"


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, newline, packed):
    data = TEXT.replace("\n", newline).encode(encoding)
    (tmp_path / "a").write_bytes(gzip.compress(data) if packed else data)
    assert read_text(tmp_path / "a") == TEXT


def test_names_in_an_unknown_code_page_stay_distinct(tmp_path):
    (tmp_path / "a").write_bytes("Иван\nИлья\n".encode("cp1251"))
    assert len(set(read_text(tmp_path / "a").split())) == 2


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "Excel workbook"),
        (b"ab\0\0\0\x07cd", "binary data"),
        (gzip.compress(TEXT.encode() * 99)[:-9], "truncated or damaged gzip"),
    ],
    ids=["workbook", "binary", "gzip"],  # Not the bytes: gzip's hold the time, and workers differ.
)
def test_what_is_not_text_is_named(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(UsageError, match=cause):
        read_text(tmp_path / "a")


def test_a_gzip_file_over_the_limit_is_refused_before_most_of_it_is_parsed():
    packed, given = gzip.compress(b"0,1,1,80\n" * 2**17) * 80, 0
    with pytest.raises(UsageError, match="300 times"):
        for block in text_blocks(io.BytesIO(packed), "a"):
            given += len(block)
    assert given < 2**26 / 10


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(UsageError, match="does not exist"):
        read_text(tmp_path / "a")
    with pytest.raises(UsageError, match="is a folder"):
        read_text(tmp_path)


@given(st.integers(1, 9), st.sampled_from(["utf-8", "utf-16"]))
def test_a_pipe_may_cut_letters_and_line_endings_anywhere(size, encoding):
    class Trickle(io.BytesIO):
        def read1(self, _):
            return self.read(size)

    data = (TEXT * 3).replace("\n", "\r\n").encode(encoding)
    blocks = list(text_blocks(Trickle(data), "pipe"))
    assert "".join(blocks) == TEXT * 3
    assert all(block.endswith("\n") for block in blocks)
