"""A sheet's cells keep their types."""

import datetime

import openpyxl
import pytest
from reading import read_table, values

from daskhet._tables import sparse_sheets


@pytest.fixture
def book(tmp_path):
    def write(rows, merges=(), **cells):
        sheet = (workbook := openpyxl.Workbook()).active
        for row in rows:
            sheet.append(row)
        for place, value in cells.items():
            sheet[place] = value
        for span in merges:
            sheet.merge_cells(span)
        workbook.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_numbers_are_not_read_again_by_the_mark_of_pasted_text(book, options):
    path = book([["x", "y", "mixed"], [1.125, "2,5", 1.125], [2.125, "1.000,25", "3,5"], ["NA", "3", 1e-7]])
    expected = {"x": [1.125, 2.125, None], "y": [2.5, 1000.25, 3], "mixed": [1.125, 3.5, 1e-7]}
    assert values(read_table(path, **options)) == expected


def test_times_dates_and_codes(book):
    day, noon = datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 3, 12)
    path = book([["t", "d", "c", "b"], [datetime.time(0), day, "007", True], [datetime.time(13, 30), noon, 7.5, False]])
    moments = read_table(path, ["t", "d"], role="date")
    assert moments.t.dt.time.tolist() == [datetime.time(0), datetime.time(13, 30)]
    assert moments.d.tolist() == [datetime.datetime(2020, 1, 2), noon]
    assert values(read_table(path, ["c", "b"], role="label")) == {"c": ["007", "7.5"], "b": [1, 0]}


@pytest.mark.parametrize(
    ("top", "merges", "names"),
    [
        ([["id", "a", "b", "c", "d"], []], [f"{c}1:{c}2" for c in "ABCDE"], ["id", *"abcd"]),
        ([["id", "Old", None, "New"], [None, *"abcd"]], ["A1:A2", "B1:C1", "D1:E1"], ["id", *"abcd"]),
        (
            [["id", "Old", None, "New"], [None, *"abab"]],
            ["A1:A2", "B1:C1", "D1:E1"],
            ["id", "Old a", "Old b", "New a", "New b"],
        ),
        ([[None, "Old", None, "New"], ["id", *"abab"]], ["B1:C1", "D1:E1"], ["id", "Old a", "Old b", "New a", "New b"]),
        ([["Survey"], ["Year", 1988], [], ["id", *"abcd"]], [], ["id", *"abcd"]),
        ([["Survey"], ["id", *"abcd"]], ["A1:E1"], ["id", *"abcd"]),
    ],
)
def test_merged_headers(book, top, merges, names):
    assert values(read_table(book([*top, range(5), range(5)], merges))) == {
        name: [k, k] for k, name in enumerate(names)
    }


def test_many_blank_rows_above_the_table(book, tmp_path):
    (tmp_path / "t.csv").write_text("Survey,\n" + ",\n" * 500 + "x,y\n1,2\n3,oops\n4,5\n")
    for path in (book([["Survey"], *[[]] * 500, ["x", "y"], [1, 2], [3, "oops"], [4, 5]]), tmp_path / "t.csv"):
        assert values(read_table(path, ["x"])) == {"x": [1, 3, 4]}
        with pytest.raises(ValueError, match="'oops' on line 504"):
            read_table(path, ["y"])


@pytest.mark.parametrize("place", ["Z1048576", "XFD1048576", "XFD3"])
def test_a_stray_cell_far_away_costs_nothing(book, place):
    path = book([[], [None, "g", "x"], [None, "a", 1], [None, None, 2], [None, "b", 3]], ["B3:B4"], **{place: "note"})
    assert values(read_table(path).dropna()) == {"g": ["a", "a", "b"], "x": [1, 2, 3]}


def test_a_total_is_pointed_out_above_a_note(book, tmp_path):
    (tmp_path / "t.csv").write_text('g,x\na,1\nb,2\nTotal,3\n,\n"Source: us, 1988",\n')
    for path in (book([["g", "x"], ["a", 1], ["b", 2], ["Total", 3], [], ["Source: us"]]), tmp_path / "t.csv"):
        with pytest.warns(UserWarning, match="ends in 'Total,3'"):
            read_table(path)


def test_limits_of_a_sheet(book, monkeypatch):
    monkeypatch.setattr(sparse_sheets, "MOST_CELLS", 5)
    with pytest.raises(ValueError, match="spans over 5 cells"):
        read_table(book([["x", "y"], [1, 2]], XFD9=1))
    monkeypatch.setattr(sparse_sheets, "LONGEST_CELL", 5000)
    with pytest.raises(ValueError, match="a cell of over 5,000"):
        read_table(book([["x", "y"], [1, "a" * 20_000]]))
