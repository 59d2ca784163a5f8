import datetime

import numpy as np
import pytest

import jtraffic as jt

pytestmark = pytest.mark.filterwarnings("error")
SECONDS, KINDS, SIZES = [0, 1, 3, 6, 10, 15], "abaaba", [10, 20, 30, 40, 50, 60]


def table(name, stamps):
    return f"{name},kind,bytes\n" + "".join(f"{t},{k},{n}\n" for t, k, n in zip(stamps, KINDS, SIZES, strict=True))


EPOCHS = table("time", [1_709_632_800_000 + 1_000 * t for t in SECONDS])
ZONED = table("time", [f"2024-03-05T11:00:{t:02}+01:00" for t in SECONDS])


@pytest.mark.parametrize(
    ("where", "events"),
    [
        ("kind=a", [[3, 30], [3, 40], [9, 60]]),
        ("KIND != 'A'", [[9, 50]]),
        ("bytes>40", [[5, 60]]),
        ("size<=20", [[1, 20]]),
        (["3>=30", "kind=a"], [[3, 40], [9, 60]]),
        ("time>2024-03-05 11:00:06", [[5, 60]]),
    ],
)
def test_where(read, where, events):
    assert read(ZONED, where=where, columns="bytes").values.tolist() == events


def test_the_gaps_of_dropped_rows_are_not_lost(read):
    since, until = table("gap", np.diff(SECONDS, prepend=-7)), table("gap_to_next", np.diff(SECONDS, append=99))
    assert read(since, where="kind=a")["gap"].tolist() == [7, 3, 3, 9]
    assert read(until, where="kind=a", time_unit="s")["gap"].tolist() == [3, 3, 9]
    assert read(since, start=3, end=15, columns="size").values.tolist() == [[2, 30], [3, 40], [4, 50]]


@pytest.mark.parametrize(
    ("content", "start", "end"),
    [
        (EPOCHS, 3, 15),
        (EPOCHS, "1709632803", 1_709_632_815_000),
        (EPOCHS, datetime.datetime(2024, 3, 5, 10, 0, 3), "10:00:15"),
        (ZONED, "2024-03-05 11:00:03", "2024-03-05T10:00:15Z"),
        (ZONED, "11:00:03", "14.5"),
        (table("time", [f"11:00:{t:02}" for t in SECONDS]), "11:00:03", 15),
    ],
    ids=range(6),
)
def test_start_is_in_and_end_is_out(read, content, start, end):
    assert read(content, start=start, end=end, columns="size").values.tolist() == [[3, 40], [4, 50]]


def test_text_of_many_values_can_be_selected_by(read):
    content = "gap,name\n" + "".join(f"0.5,n{n % 400}\n" for n in range(800))
    assert read(content, where="name=n7")["gap"].tolist() == [0.5, 200]


def test_a_bad_cell_in_a_dropped_row_does_no_harm(read):
    assert len(read(ZONED.replace(",20", ",x"), where="kind=a")) == 3
    with pytest.raises(jt.InputError, match="'x' at line 5"):
        read(ZONED.replace(",40", ",x"), where="kind=a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "kind"}, "COLUMN=VALUE"),
        ({"where": "sort=a"}, "one of 'time', 'kind'"),
        ({"where": "kind=c"}, "holds a, b"),
        ({"where": "kind<c"}, "holds text"),
        ({"where": "bytes=many"}, "needs a number"),
        ({"where": ["kind=a", "kind=b"]}, "all the conditions"),
        ({"start": 99}, "lasts 15 s"),
        ({"end": "teatime"}, "'teatime' is no time"),
        ({"split_at": 0}, "positive"),
        ({"separator": "ab"}, "one mark"),
    ],
)
def test_a_bad_selection_is_named_by_its_keyword(read, options, message):
    with pytest.raises(jt.InputError, match=message) as caught:
        read(ZONED, **options)
    assert "--" not in str(caught.value)


def test_two_runs_in_one_file():
    times = np.concatenate([np.arange(40), 5_000 + 2 * np.arange(50)]) + 0.5
    with pytest.warns(UserWarning, match="one gap of 4,961 s, before event 40, holds 97%.*split_at=100 "):
        jt.read_trace({"time": times})
    first, second = jt.read_trace({"time": times}, split_at=100).pieces
    assert (first["gap"].tolist(), second["gap"].tolist()) == ([1] * 39, [2] * 49)


def test_a_stray_stamp_hides_neither_itself_nor_the_unit():
    times = np.append(0, 1_709_632_800_000 + 250 * np.arange(50))
    with pytest.warns(UserWarning, match="split_at"):
        jt.read_trace({"time": times})
    assert jt.read_trace({"time": times}, split_at=60)["gap"].tolist() == [0.25] * 49


def test_a_start_whose_day_could_be_its_month_is_not_read_in_silence(read):
    with pytest.warns(UserWarning, match="took '05/03/2024 11:00:06' as day, month and year"):
        assert read(ZONED, start="05/03/2024 11:00:06")["gap"].tolist() == [4, 5]
    assert len(read(ZONED, start="03/03/2024")) == len(read(ZONED, start="28/02/2024")) == 5
