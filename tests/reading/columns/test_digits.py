"""Digits that are no quantities, and rows that are not one event each."""

import io

import numpy as np
import pytest

import jtraffic as jt

pytestmark = pytest.mark.filterwarnings("error")
DAY = 86_400


@pytest.mark.parametrize(
    ("header", "stamps", "gaps"),
    [
        ("day", "20240228 20240229 20240301", [DAY, DAY]),
        ("slot", "2024022922 2024022923 2024030101", [3_600, 7_200]),
        ("slot", "202402292359 202403010000 202403010100", [60, 3_600]),
        ("t", "20240229235959.25 20240301000000.5 20240301000100", [1.25, 59.5]),
        ("t", "20240229235959250 20240301000000500 20240301000100000", [1.25, 59.5]),
        ("date,seen", "20240229,23:59:59 20240301,00:00:01 20240302,00:00:01", [2, DAY]),
        ("date,hour", "20240229,23 20240301,1 20240301,2", [7_200, 3_600]),
        ("date,hour,minute", "2024-02-29,23,59 2024-03-01,0,1 2024-03-01,2,1", [120, 7_200]),
        ("date,time", "20240229,235959250 20240301,500 20240301,10000500", [1.25, 3_600]),
        ("date,time", "20240229,86380 20240229,86390 20240229,86399 20240301,1", [10, 9, 2]),
        ("year,month,day,hour", "2023,12,31,23 2024,1,1,0 2024,1,1,5", [3_600, 18_000]),
        ("date,ts", "20240305,1709632800 20240305,1709632801 20240305,1709632805", [1, 4]),
        ("time", "20240229_235959 20240301_000001 20240301_000004", [2, 3]),
        (
            "",
            "1709251198,20240229 1709251199,20240229 1709251203,20240301 1709251204,20240301 1709251205,20240301",
            [1, 4, 1, 1],
        ),
        ("", "20240229,235958 20240229,235959 20240301,1 20240301,101", [1, 2, 60]),
    ],
)
def test_dates_in_digits(read, header, stamps, gaps):
    lines = [f"{stamp},{700 + 33 * (row % 2)}\n" for row, stamp in enumerate(stamps.split())]
    trace = read("".join([f"{header},bytes\n" * bool(header), *lines]))
    assert trace.channels == ("gap", "size")
    assert (trace["gap"].tolist(), trace["size"][0]) == (gaps, 733)


def test_digits_that_could_be_read_otherwise_are_named(read):
    with pytest.warns(UserWarning, match="HHMM"):
        assert read("date,time,size\n20240229,930,1\n20240229,1000,2\n20240229,1130,3\n")["gap"].tolist() == [
            1_800,
            5_400,
        ]
    assert read("gap,bytes\n0.5,20240131\n0.5,20240201\n")["size"].tolist() == [20240131, 20240201]
    assert read("day,size\n20240131,1\n20240201,2\n20240203,3\n", where="day>20240131").values.tolist() == [
        [2 * DAY, 3]
    ]


def test_the_parts_of_a_time_still_select_rows(read):
    text = "date,hour,size\n20240131,8,1\n20240131,9,2\n20240131,11,3\n20240201,9,4\n"
    assert read(text, where=["date=20240131", "hour>8"], columns="size").values.tolist() == [[7_200, 3]]


def test_a_schedule_with_dates_in_digits():
    times, rates, _ = jt.read_schedule(io.StringIO("date,hour,requests\n20240131,23,7200\n20240201,0,3600\n"))
    assert (times.tolist(), rates.tolist()) == ([0, 3_600, 3_600, 7_200], [2, 2, 1, 1])


def test_ports_and_hashes_are_no_sizes(read):
    rng = np.random.default_rng(0)
    ports, names = rng.integers(20_000, 65_000, 40), rng.choice(rng.integers(2**28, 2**32, 5), 40)
    lines = [f"{at}.5,17,10.0.0.1,{ports[at]},10.0.0.2,443,{names[at]}" for at in range(40)]
    assert read("\n".join(lines)).channels == ("gap",)
    assert read("".join(f"{at}.5 {ports[at] // 2 + 32_768} 443\n" for at in range(40))).channels == ("gap",)
    assert read("\n".join(["time,a,from,b,to,c,user_name", *lines])).channels == ("gap",)
    assert read("\n".join(f"{line},{60 + 37 * (at % 9)}" for at, line in enumerate(lines)))["size"][0] == 97


def test_a_row_of_repeats_is_so_many_events(read):
    text = "time_s,op_count,size\n0,2,10\n1,1,20\n1,0,25\n4,3,30\n"
    events = [[0, 10], [1, 20], [3, 30], [0, 30], [0, 30]]
    assert read(text).values.tolist() == events
    assert len(read(text, columns="op_count,size")) == 3
    with pytest.warns(UserWarning, match="footer"):
        assert read(text + "6,Total,85\n").values.tolist() == events
    with pytest.warns(UserWarning, match="repeats='count'"):
        assert len(read("time_s,count,size\n0,1,5\n1,3,6\n1,1,7\n")) == 2
    assert read("gap,n,size\n0.5,2,10\n1.5,1,20\n", repeats="n").values.tolist() == [[0.5, 10], [0, 10], [1.5, 20]]
    with pytest.raises(jt.InputError, match="whole number"):
        read("gap,n\n0.5,1.5\n", repeats="n")
    with pytest.warns(UserWarning, match="repeats='op_count'"):
        assert len(read("time_s,op_count,bytes\n0,5,1\n60,7,2\n120,9,3\n180,4,4\n")) == 3  # totals in even intervals


def test_counts_across_columns(read):
    def table(names, *labels):
        rows = [[label, *(str(at * row) for at in range(len(names)))] for row, label in enumerate(labels, 1)]
        return "\n".join(map(",".join, [["app", *map(str, names)], *rows]))

    minutes = table(range(1, 1_441), "a", "b", "Total")
    assert read(minutes).values.tolist() == [[60, 3 * at] for at in range(1, 1_440)]
    assert read(minutes, where="app=b")["count"][:2].tolist() == [2, 4]
    assert jt.read_schedule(io.StringIO(minutes), holds="count").rates[:4].tolist() == [0, 0, 0.05, 0.05]
    assert read(table([f"2024-03-{day:02}" for day in range(1, 15)], "a")).values[0].tolist() == [DAY, 1]
    by_day = read(table([f"h{hour:02}" for hour in range(24)], "2024-03-04", "2024-03-05"))
    assert by_day.values[22:25].tolist() == [[3_600, 23], [3_600, 0], [3_600, 2]]
    with pytest.raises(jt.InputError, match="holds 'some'"):
        read(minutes.replace("a,0,1,", "a,0,some,"))


def test_stamps_that_are_named_as_ends(read):
    text = "finished_at,latency_ms\n9.5,9000\n10.5,8000\n11.5,8000\n"
    assert read(text)["gap"].tolist() == [2, 1]
    with pytest.warns(UserWarning, match="time_taken='duration:ms'"):
        assert read("end_time,duration\n9.5,9\n9.75,7\n")["gap"].tolist() == [2.25]
    assert read("end_time,duration\n9.5,9\n9.75,7\n", time="end_time")["gap"].tolist() == [0.25]


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("gap_s;bytes\n1;1.500\n2;74.806\n", [1_500, 74_806]),
        ("gap_s\tvalue\n1\t374\n2\t1.313\n1\t912\n", [374, 1_313, 912]),
        ("gap_s;bytes\n1;2.147.483.648\n2;1.000.000.000\n", [2**31, 10**9]),
        ("gap_s,bytes\n1,３７４\n2,5\n", [374, 5]),
        ("# gap_s, size (bytes)\n1,7,\n2,5,\n", [7, 5]),
    ],
)
def test_numbers_as_people_write_them(read, text, sizes):
    assert read(text).values[:, 1].tolist() == sizes


@pytest.mark.parametrize(
    ("days", "layout"),
    [(("081109", "081110"), "%y%m%d"), (("240229", "240301"), "%y%m%d"), (("310124", "010224"), "%d%m%y")],
)
@pytest.mark.parametrize("mark", [" ", ","])
def test_six_digits_before_a_clock_are_a_date_with_no_header(read, days, layout, mark):
    rows = [(days[0], "235950", 10), (days[0], "235953", 200), (days[0], "235959", 30), (days[1], "000104", 400)]
    text, events = "".join(mark.join(map(str, row)) + "\n" for row in rows), [[3, 200], [6, 30], [65, 400]]
    with pytest.warns(UserWarning, match=f"time_format='{layout} %H%M%S' confirms"):
        assert read(text).values.tolist() == events
    assert read(text, time_format=f"{layout} %H%M%S").values.tolist() == events


def test_six_digits_before_anything_else_are_no_date(read):
    trace = read("".join(f"240101 {100_000 + 45 * at}.5\n" for at in range(40)), size=1)
    assert trace.values.tolist() == [[45, 240_101]] * 39
    assert read("".join(f"{240_101 + at // 4}.5,{(at % 4 + 1) * 2_997}\n" for at in range(40)))["gap"].max() == 1
