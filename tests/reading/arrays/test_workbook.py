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


def test_a_sheet_of_notes_hides_no_data(read):
    notes = [["Exported on 2024-03-05"], ["Rows", 3], ["By the gateway"]]
    assert read(workbook(Notes=notes, Data=[["gap"], [0.5], [1.5], [2.5]]))["gap"].tolist() == [0.5, 1.5, 2.5]


def test_numbers_and_their_text_are_read_each_in_its_own_way(read):
    rows = [["gap", "bytes"], [1.125, "74.806"], [0.5, 950]]
    assert read(workbook(a=rows)).values.tolist() == [[1.125, 74_806], [0.5, 950]]
    assert read(workbook(a=[["gap", "load"], [74.806, "1,5"], [1.125, "2"]])).values[0].tolist() == [74.806, 1.5]
    assert read(workbook(a=[["gap"], ["74.806"], ["1.500"]]))["gap"].tolist() == [74.806, 1.5]
    with pytest.raises(jt.InputError, match="fraction or thousands"):
        read(workbook(a=[["gap", "load"], [0.5, "74.806"], [0.5, "1.500"]]))


@pytest.mark.parametrize("shown", ["h:mm", "mm:ss.0", "[h]:mm:ss", "hh:mm:ss.000"])
@pytest.mark.parametrize("dated", [False, True])
def test_times_keep_their_milliseconds_past_midnight(read, shown, dated):
    book = openpyxl.Workbook()
    book.active.append(["date"] * dated + ["time", "bytes"])
    for seconds in (86_399.125, 86_400, 86_401.5, 3 * 86_400 + 1.75):
        days, rest = divmod(seconds, 86_400)
        date = [datetime.datetime(2024, 3, 5 + int(days))] * dated
        book.active.append([*date, (rest if dated else seconds) / 86_400, 7])
        book.active.cell(book.active.max_row, 1 + dated).number_format = shown
    book.save(file := io.BytesIO())
    assert read(file.getvalue())["gap"].tolist() == [0.875, 1.5, 2 * 86_400 + 0.25]
