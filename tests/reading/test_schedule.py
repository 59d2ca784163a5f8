import io

import pytest

import jtraffic as jt

STEPS = [0, 60, 60, 120], [10, 10, 20, 20]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,rate\n0,0\n60,5.5\n", ([0, 60], [0, 5.5])),
        ("Rate;Time\r\n0,5;10\r\n2;70\r\n", ([10, 70], [0.5, 2])),
        ("0 1\n30 2\n", ([0, 30], [1, 2])),
        ("time_min,requests/min,note\n0,60,start\n2,120,end\n", ([0, 120], [1, 2])),
        ("timestamp,value\n2025-03-01T23:59:00Z,600\n2025-03-02T00:00:00Z,1200\n", STEPS),
        ("date,time,hits\n2025-03-01,09:00:00,600\n2025-03-01,09:01:00,1200\n", STEPS),
        ("Time,count,latency\n1740819600000,600,0.2\n1740819660000,1200,0.3\n", STEPS),
        ("time,rps\n2025-03-01 09:00,3\n2025-03-01 10:00,4\n", ([0, 3600], [3, 4])),
    ],
)
def test_rates_and_counts(text, expected):
    times, rates, _ = jt.read_schedule(io.StringIO(text))
    assert (times.tolist(), rates.tolist()) == expected


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,rate\n0,1\n20,1\n10,1\n", "line 4 .* sort"),
        ("# a ramp\ntime,rate\n0,1\n\n5,-2\n", "line 5 has the rate -2"),
        ("time,rate\n0,1\n5,\n9,1\n", "line 3 has nothing"),
        ("time,rate\n0,1\n5,many\n9,1\n", "line 3 has 'many'"),
        ("time,rate\n0,1\n", "1 row"),
        ("time,rate\n", "line 1"),
        ("", "line 1"),
        ("time,count\n2025-03-01 09:01,5\n2025-03-01 09:00,5\n", "line 3 .* sort"),
        ("time,count\n2025-03-01 09:00,5\n2025-03-01 09:01,-5\n", "line 3 has the count -5"),
        ("time,a,b\n0,1,2\n1,2,3\n", "which of a, b"),
    ],
)
def test_a_bad_schedule_names_its_line(text, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        jt.read_schedule(io.StringIO(text))


def test_a_ramp_of_users_is_not_taken_for_counts_in_silence():
    with pytest.warns(UserWarning, match="'users' .* counts of events; call it rate"):
        jt.read_schedule(io.StringIO("time,users\n0,0\n60,50\n120,50\n"))


def test_a_time_with_a_suffix_is_told_what_to_write():
    with pytest.raises(jt.InputError, match="line 3 has '1m' .* give seconds"):
        jt.read_schedule(io.StringIO("time,rate\n0,0\n1m,50\n120,50\n"))
