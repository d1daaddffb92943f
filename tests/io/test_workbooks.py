import datetime as dt
import sys

import openpyxl
import pytest

from hanova_spark import HanovaError
from tests.io.reading import contents, read, saved

NOTES, DATA = [["Exported today"], ["By the shop"]], [["a", "y"], ["x", 1]]


def workbook(folder, change=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def test_a_sheet_reads_as_it_looks(place, tmp_path):
    def change(book):
        book["Data"].merge_cells("B4:B5")
        book["Data"]["C4"].number_format = "00000"

    rows = [
        ["Ratings"],
        [],
        [None, "City ", "zip", "day", "y"],
        [None, "Paris", 2134, dt.date(2024, 3, 4), 1.5],
        [None, None, "007", dt.datetime(2024, 3, 4, 10, 30), 2.0],
        [],
        [None, None, True, None, "#DIV/0!"],
    ]
    assert contents(place, workbook(tmp_path, change, Data=rows, Empty=[])) == [
        ["City", "zip", "day", "y"],
        ["Paris", "02134", "2024-03-04", "1.5"],
        ["Paris", "007", "2024-03-04 10:30:00", "2"],
        [None, "true", None, "#DIV/0!"],
    ]


def test_the_sheet_is_the_one_with_the_factors_or_must_be_chosen(memory, tmp_path):
    path = workbook(tmp_path, Notes=NOTES, Jan=DATA)
    assert contents(memory, path, factors=("a",)) == [["a", "y"], ["x", "1"]]

    path = workbook(tmp_path, Notes=NOTES, Jan=DATA, Feb=[*DATA, ["z", 2]])
    with pytest.raises(HanovaError, match=r"sheets 'Jan', 'Feb'. Choose one with --sheet"):
        read(memory, path, factors=("a",))
    assert [len(contents(memory, path, sheet=sheet)) for sheet in ("2", "feb")] == [2, 3]
    with pytest.raises(HanovaError, match=r"no sheet 'Febr'.*Did you mean 'Feb'"):
        read(memory, path, sheet="Febr")


def test_a_real_number_is_never_read_as_thousands(memory, tmp_path):
    path = workbook(tmp_path, Data=[["y", "w"], [1.234, "1,5"]])
    frame = read(memory, path, decimal=",").read({}, {"y": "y", "w": "w"})
    assert frame.select("y", "w").records() == [{"y": 1.234, "w": 1.5}]
    with pytest.raises(HanovaError, match="mixes numbers with text such as '1,234'"):
        read(memory, workbook(tmp_path, Data=[["y"], [2.5], ["1,234"]])).read({}, {"y": "y"})


def test_a_formula_with_no_stored_value_gets_a_warning(memory, tmp_path, caplog):
    assert contents(memory, workbook(tmp_path, Data=[*DATA, ["z", "=1+1"]]))[2] == ["z", None]
    assert "such as that in B3 have no stored value" in caplog.text


def test_a_stray_cell_in_the_far_corner_costs_one_row_and_one_column(memory, tmp_path):
    path = workbook(tmp_path, lambda book: book["Data"].cell(1_048_576, 16_384, "!"), Data=DATA)
    assert contents(memory, path) == [["a", "y", ""], ["x", "1", None], [None, None, "!"]]


def test_a_damaged_workbook_and_a_missing_extra(memory, tmp_path, monkeypatch):
    path = saved(tmp_path, "a,y\nx,1\n", "t.xlsx")
    with pytest.raises(HanovaError, match="as xlsx: File is not a zip file"):
        read(memory, path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(HanovaError, match=r"pip install '\.\[xlsx\]'"):
        read(memory, path)
