import numpy as np
import pytest

import jtraffic as jt

pytestmark = pytest.mark.filterwarnings("error")

EPOCH = 1_709_632_800  # 2024-03-05 10:00:00 UTC
STALL = "time,latency\n" + "".join(f"{EPOCH + 9}.5,{9_500 - 1_500 * n}\n" for n in (2, 0, 3, 1))


def test_durations_are_subtracted_from_ends(read):
    assert read(STALL, time_taken="latency:ms")["gap"].tolist() == [1.5] * 3
    assert read(STALL.replace("latency", "took_ms"), time_taken=2)["gap"].tolist() == [1.5] * 3
    assert read("t,took\n0.5,250 ms\n4.5,4 s\n5,1 s\n", time_taken="took")["gap"].tolist() == [0.25, 3.5]


def test_a_window_selects_by_the_starts(read):
    trace = read(STALL, time_taken="latency:ms", start="2024-03-05 10:00:01", end="10:00:04")
    assert trace["gap"].tolist() == [1.5]


def test_whole_durations_with_no_unit_are_doubted(read):
    with pytest.warns(UserWarning, match="time_taken='latency:ms'"):
        read(STALL, time_taken="latency")
    with pytest.raises(jt.InputError, match="cannot go with"):
        read(STALL, time_taken="latency", interval=1)


def test_tied_ends_are_spread_before_the_subtraction(read):
    text = "time,took\n" + "".join(f"{EPOCH + n // 50},0.00{n % 7}\n" for n in range(1_000))
    assert any("whole seconds" in note for note in read(text, time_taken="took").notes)
    gaps = read(text, time_taken="took", spread_ties=True)["gap"]
    assert gaps.std() / gaps.mean() == pytest.approx(1, abs=0.15)  # as for exponential gaps


@pytest.mark.parametrize(
    ("header", "row", "gaps"),
    [
        ("time,StartUTC", "2024-03-05T10:00:09Z,2024-03-05T10:00:0{n}.{n}5Z", [1.1] * 3),
        ("end_time,start_time", "2{n}{n},1{n}.5", [1] * 3),
        ("time,logged_at", "2024-03-05 10:00:0{n},170963280{n}.{n}5", [1.1] * 3),
        ("submit_time,start_time", "{n}.5,1{n}{n}", [1] * 3),
        ("timestamp,start_time", "170963280{n},17096329{n}0.5", [1] * 3),
        ("timestamp,session_start", "170963280{n},1709632700.5", [1] * 3),
    ],
)
def test_the_finest_start_is_taken(read, header, row, gaps):
    assert read("\n".join([header, *(row.format(n=n) for n in range(4))]))["gap"] == pytest.approx(gaps)


def test_equal_times_are_a_warning(read):
    with pytest.warns(UserWarning, match="same time"):
        read("timestamp,bytes\n" + "1.70963E+12,5\n" * 4)


def test_newest_first_across_a_change_of_clocks(read):
    minutes = [*range(100, 180, 5), *range(120, 200, 5)]  # the hour from 02:00 happens twice
    text = "time,size\n" + "".join(f"2023-10-29 {m // 60:02}:{m % 60:02}:00,5\n" for m in reversed(minutes))
    assert set(read(text, time_zone="Europe/Vienna")["gap"]) == {300}
    with pytest.raises(jt.InputError, match="time_zone"):
        read(text)


def test_turns_with_a_delay_and_no_stamp(read):
    text = "".join(
        f'{{"timestamp":{n}.5,"size":7}}\n{{"delay":900,"size":9}}\n{{"delay":70,"size":9}}\n' for n in range(5)
    )
    with pytest.raises(jt.InputError, match="but a 'delay'.*where='timestamp!='"):
        read(text)
    assert read(text, where="timestamp!=").values.tolist() == [[1, 7]] * 4


def test_a_date_and_a_time_in_digits(read):
    text = "Date,Time,Bytes\n240228,235958,1\n240229,000003,2\n240229,010003,3\n"
    with pytest.warns(UserWarning, match="time_format='%y%m%d %H%M%S'"):
        assert read(text)["gap"].tolist() == [5, 3_600]
    assert read(text, time_format="%y%m%d %H%M%S")["gap"].tolist() == [5, 3_600]
    assert read(text.replace("\n24", "\n2024"))["gap"].tolist() == [5, 3_600]


def test_a_running_total_is_no_channel(read):
    rows = "".join(f"{n}.5,{total},{n % 3}\n" for n, total in enumerate(np.cumsum(range(12))))
    assert read("time,requests_total,size\n" + rows).channels == ("gap", "size")
    with pytest.warns(UserWarning, match="running total"):
        read("time,requests_total\n" + "".join(f"{n}.5,{n * n}\n" for n in range(12)))


def test_several_columns_of_labels(read):
    text = "time,size,method,status,path\n0.5,1,GET,200,/a\n1,2,PUT,404,/b\n3,4,GET,200,/a\n"
    trace = read(text, group=["path", "status", "method"])
    assert trace.labels == {"method": ("GET", "PUT"), "status": ("200", "404"), "path": ("/a", "/b")}
    assert trace.values.tolist() == [[0.5, 2, 1, 1, 1], [2, 4, 0, 0, 0]]
    assert read(text, group=["path"]).reading["group"] == "path"
    with pytest.raises(jt.InputError, match="different columns"):
        read(text, group=["path", "size"], size="size")
