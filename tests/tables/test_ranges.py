"""A text file that is read in ranges of bytes gives what it gives whole."""

import tempfile
import warnings
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import read_table, values

from daskhet._tables import delimited

NUMBERS = ["1.5", "-2", "", "NA", "1e3", " 7.25 ", '"3.5"', "nan", "007"]
TEXTS = ["a", "é", "", '"b, c"', '"say ""no"""', '5" nail', '"two\nlines"', '"one\n2.5,fake,3\n4.5,rows,6"', "NA"]
LINES = st.one_of(
    st.tuples(st.sampled_from(NUMBERS), st.sampled_from(TEXTS), st.sampled_from(NUMBERS)).map(",".join),
    st.just("0.5,plain,2.5\n" * 6 + "0.5,plain,1"),
    st.sampled_from(["", ",,"]),
)
FAULTS = [None, None, None, "1.5,a", '1.5,"open,2', "oops,a,1.5", "1.5,a,2,3", '"1,5",a,2', "x,g,z"]


def outcome(path):
    with warnings.catch_warnings(action="ignore"):
        try:
            return values(read_table(path))
        except ValueError as error:
            return str(error)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(LINES, min_size=3, max_size=25),
    st.sampled_from(FAULTS),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "cp1252"]),
    st.integers(5, 200),
    st.booleans(),
)
def test_any_cut_reads_the_same(lines, fault, end, encoding, size, is_closed):
    lines = ["x,g,z", "0.25,first,0.75", *lines[:-2], *filter(None, [fault]), *lines[-2:], *[""] * is_closed]
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        path = Path(folder, "t.csv")
        path.write_bytes("\n".join(lines).replace("\n", end).encode(encoding))
        whole = outcome(path)
        patch.setattr(delimited, "RANGE_BYTES", size)
        assert outcome(path) == whole


def test_an_address_in_a_cell_is_not_taken_for_a_row(tmp_path):
    (tmp_path / "t.csv").write_text('x,z,note\n1.5,2,ok\n2.5,3,"Flat 2\n12, 14, High St"\n3.5,4,ok\n')
    assert values(read_table(tmp_path / "t.csv"))["note"] == ["ok", "Flat 2\n12, 14, High St", "ok"]


def test_a_damaged_page_of_parquet_is_named(tmp_path):
    pd.DataFrame({"x": range(50_000)}).to_parquet(path := tmp_path / "t.parquet")
    content = path.read_bytes()
    path.write_bytes(content[:100] + b"\xff" * 20_000 + content[20_100:])
    with pytest.raises(ValueError, match=r"t\.parquet is a damaged"):
        read_table(path)
