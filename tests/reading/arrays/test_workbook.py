import datetime
import io

import openpyxl
import pytest

import jtraffic as jt

pytestmark = pytest.mark.filterwarnings("error")


def workbook(**sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_a_sheet_with_a_title_a_margin_and_dates(read):
    midnight = datetime.datetime(2024, 3, 5)
    rows = [[None, midnight + datetime.timedelta(seconds=t), n, 'a\t"b'] for t, n in ((0, 5), (0.25, 7), (86_400, 9))]
    content = workbook(Monday=[["Edge router"], [], [None, "Time", "Bytes", "Remark"], *rows])
    assert read(content).values.tolist() == [[0.25, 7], [86_399.75, 9]]


def test_one_sheet_of_several(read):
    content = workbook(
        a=[["gap"], [0.5], [1.5]], b=[["gap"], [datetime.timedelta(seconds=90)], [datetime.timedelta(0)]]
    )
    assert read(content, member="b")["gap"].tolist() == [90, 0]
    with pytest.warns(UserWarning, match="read the sheet 'a'"):
        assert read(content)["gap"].tolist() == [0.5, 1.5]
    with pytest.raises(jt.InputError, match="names no sheet"):
        read(content, member="c")


def test_what_is_no_usable_workbook(read):
    with pytest.raises(jt.InputError, match="no sheet with rows"):
        read(workbook())
    with pytest.raises(jt.InputError, match="damaged"):
        read(workbook(a=[["gap"], [1]]).replace(b"[Content_Types]", b"[Content_Typos]"))
    with pytest.raises(jt.InputError, match="save the sheet as CSV"):
        read(b"\xd0\xcf\x11\xe0" + bytes(99))
