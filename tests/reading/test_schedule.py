import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtraffic as jt

pytestmark = pytest.mark.filterwarnings("error")

STEPS = [0, 60, 60, 120], [10, 10, 20, 20]
STAGES = [0, 30, 30, 330], [10, 10, 20, 20]
RAMPS = [0, 30, 30, 330], [0, 10, 10, 20]
LOCUST = """Timestamp,User Count,Type,Name,Requests/s,Failures/s,50%,Total Request Count,Total Failure Count
1740819600,0,,Aggregated,0.000000,0.000000,N/A,0,0
1740819601,5,GET,/a,0.000000,0.000000,4,3,0
1740819601,5,GET,/b,0.000000,0.000000,4,5,0
1740819601,5,,Aggregated,0.000000,0.000000,4,8,0
1740819603,5,GET,/a,2.000000,0.000000,4,9,0
1740819603,5,GET,/b,3.000000,0.000000,4,19,0
1740819603,5,,Aggregated,5.000000,0.000000,4,28,0
"""
TWO_SERIES = "time,service,rps\n0,web,1\n0,api,5\n60,web,2\n60,api,6\n"


def read(text, **options):
    return jt.read_schedule(io.StringIO(text), **options)


def minutely(name, *cells):
    return f"time,{name}\n" + "".join(f"2025-03-01 09:{minute:02},{cell}\n" for minute, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,rate\n0,0\n60,5.5\n", ([0, 60], [0, 5.5])),
        ("Rate;Time\r\n0,5;10\r\n2;70\r\n", ([10, 70], [0.5, 2])),
        ("0 1\n30 2\n", ([0, 30], [1, 2])),
        ("time_min,requests/min,note\n0,60,start\n2,120,end\n", ([0, 120], [1, 2])),
        ("timestamp,count\n2025-03-01T23:59:00Z,600\n2025-03-02T00:00:00Z,1200\n", STEPS),
        ("date,time,hits\n2025-03-01,09:00:00,600\n2025-03-01,09:01:00,1200\n", STEPS),
        ("Time,count,latency\n1740819600000,600,0.2\n1740819660000,1200,0.3\n", STEPS),
        ("time,rps\n2025-03-01 09:00,3\n2025-03-01 10:00,4\n", ([0, 3600], [3, 4])),
        ("time,rate\n0,0\n1m,50\n90,50\n1h 2min,7\n", ([0, 60, 90, 3720], [0, 50, 50, 7])),
        ("hour,rate\n1,5\n3,6\n", ([3600, 10_800], [5, 6])),
        ("time,rate,phase\n0,10,warm\n60,10,warm\n60,20,peak\n120,20,peak\n", STEPS),
        ("time,duration,rps\n0,0.2,1\n60,0.3,2\n", ([0, 60], [1, 2])),
        ("date,rate\n45717.375,1\n45717.375694,2\n", ([0, 60], [1, 2])),
        ("duration,rate\n30,10\n300,20\n", STAGES),
        ("duration,rate\n30,10\n", ([0, 30], [10, 10])),
        ("stage,rps,Duration\n1,10,30s\n2,20,5m\n", STAGES),
        ("duration rate\n30s 10/s\n4m60s 1200/min\n", STAGES),
        ("name;duration (min);QPM\nwarm;0,5;600\npeak;5;1200\n", STAGES),
        ("hold_time,requests\nPT30S,300\nPT5M,6k\n", STAGES),
        ("duration,rate\n00:00:30,10\n00:05:00,20\n", STAGES),
        ("start,end,rate\n0,30,10\n30,330,20\n", STAGES),
        ("time,duration,rate\n0,30,10\n30,300,20\n", STAGES),
        ("start,duration,rate\n0,30s,10\n1m,30s,20\n", ([0, 30, 30, 60, 60, 90], [10, 10, 0, 0, 20, 20])),
        ("duration,from,to\n30,0,10\n5m,10,20\n", RAMPS),
        ("duration,start_rpm,end_rpm\n30,0,600\n5m,600,1200\n", RAMPS),
        ("duration,arrivalRate,rampTo\n30,10,\n300,10,20\n", ([0, 30, 30, 330], [10, 10, 10, 20])),
        (minutely("http_requests_total", 5000, 5600, 6800), STEPS),
        (minutely("cumulative requests", 5000, 5600, 1200), STEPS),
        (LOCUST, ([0, 1, 1, 3], [8, 8, 10, 10])),
    ],
)
def test_each_form(text, expected):
    times, rates, _ = read(text)
    assert_allclose([times, rates], expected)


@pytest.mark.parametrize(
    ("name", "cell", "rate"),
    [
        ("QPM", 120, 2),
        ("rph", 7200, 2),
        ("krps", 2, 2000),
        ("req_s", 2, 2),
        ("rate (1/min)", 120, 2),
        ("requestsPerMinute", 120, 2),
        ("orders per day", 43_200, 0.5),
        ("requests per 5 min", 600, 2),
        ("hourly rate", 7200, 2),
        ("users/s", 2, 2),
        ("sum(rate(http_requests_total[5m]))", 2, 2),
        ("increase(http_requests_total[5m])", 600, 2),
        ("web", "2.5 req/s", 2.5),
        ("web", "1.2K req/s", 1200),
        ("web", "120 ops/m", 2),
        ("web", '"1,200.0 rpm"', 20),
        ("rate", "2 kHz", 2000),
    ],
)
def test_rates_in_any_unit(name, cell, rate):
    assert_allclose(read(minutely(name, cell, 0, cell)).rates, [rate, 0, rate])


@pytest.mark.parametrize(
    ("text", "way_out", "options", "expected"),
    [
        (minutely("web", 600, 1200), "holds='count'", {"holds": "count"}, STEPS),
        (minutely("TPM", 600, 1200), "holds='req/min'", {"holds": "req/min"}, ([0, 60], [10, 20])),
        (minutely("requests", 0.5, 2), "holds='rate'", {"holds": "rate"}, ([0, 60], [0.5, 2])),
        (minutely("rate(hits[1m]) * 60", 600, 1200), "holds='req/min'", {"holds": "rpm"}, ([0, 60], [10, 20])),
        (minutely("requests", 90_000, 90_600, 91_800), "holds='counter'", {"holds": "counter"}, STEPS),
        (minutely("Total requests", 0, 600, 1800), "holds='counter'", {"holds": "counter"}, STEPS),
        ("time,users\n0,0\n60,50\n", "not users.*holds='rate'", {"holds": "rate"}, ([0, 60], [0, 50])),
        ("time,rate\n00:00,1\n05:30,2\n", "'%M:%S'", {"time_format": "%M:%S"}, ([0, 330], [1, 2])),
        ("time,rate\n5m,1\n30s,2\n", "stages='hold'", {"stages": "hold"}, ([0, 300, 300, 330], [1, 1, 2, 2])),
        ("30s,10\n5m,20\n", "stages='hold'", {"stages": "hold"}, STAGES),
        ("minutes,rate\n1,10\n5,20\n", "time_unit=", {"time_unit": "min"}, ([60, 300], [10, 20])),
        ("duration,target\n30s,10\n5m,20\n", "stages='ramp'.*holds='rate'", {"stages": "ramp", "holds": "rate"}, RAMPS),
        ("time,web_rps,api\n0,1,5\n60,2,6\n", "column='web_rps'", {"column": "web_rps"}, ([0, 60], [1, 2])),
        (TWO_SERIES, "2 series.*where='service=web'", {"where": "service=web"}, ([0, 60], [1, 2])),
        (
            "time,code,rps\n0,200,1\n0,404,5\n9,200,2\n9,404,6\n",
            "which|series",
            {"where": "code=404"},
            ([0, 9], [5, 6]),
        ),
    ],
)
def test_a_doubt_is_an_error_whose_advice_leads_to_the_right_reading(text, way_out, options, expected):
    with pytest.raises(jt.InputError, match=way_out):
        read(text)
    assert_allclose(read(text, **options)[:2], expected)


def test_a_chosen_load_still_needs_times():
    with pytest.raises(jt.InputError, match="no times"):
        read("stage,step,rate\n1,1,5\n2,2,9\n", column="rate")


def test_one_request_of_a_locust_history():
    assert_allclose(read(LOCUST, where="Name=/b")[:2], ([0, 2], [7, 7]))
    assert_allclose(read(LOCUST, column="Requests/s")[:2], ([0, 1, 3], [0, 0, 5]))


def test_a_counter_with_resets_gives_back_its_counts():
    counts = np.random.default_rng(0).poisson(300, 59)
    totals = np.concatenate([10**7 + np.append(0, counts[:20]).cumsum(), counts[20:45].cumsum(), counts[45:].cumsum()])
    _, rates, note = read(minutely("hits_total", *totals))
    assert_allclose(rates[::2] * 60, counts)
    assert "2 resets" in note
    with pytest.raises(jt.InputError, match="keeps rising"):
        read(minutely("hits", *totals))


def test_whole_values_beside_dates_are_counts_but_not_in_silence():
    with pytest.warns(UserWarning, match="for counts of events.*holds='rate'"):
        assert_allclose(read(minutely("value", 600, 1200))[:2], STEPS)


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
        ("duration,rate\n30,1\n-5,2\n", "line 3 has '-5'"),
        ("duration,rate\n30,1\n2 fortnights,2\n9,1\n", "line 3 has '2 fortnights'"),
        ("duration,rate\n05:00,1\n10:00,2\n", "line 2 has '05:00'.* 5m"),
        ("duration,users,spawn_rate\n60,10,1\n100,50,2\n", "not users"),
        ("name,duration,rate\nwarm,30,1\npeak,60,2\nTotal,90,3\n", "line 4 is a 'Total'"),
        ("stage,rate\n0,5\n1,9\n", "only numbers the rows"),
        ("[\n[0,5],\n[60,9]\n]\n", "is JSON; save .* as CSV"),
        ("start,end,rate\n0,40,1\n30,60,2\n", "stage in line 2"),
        (minutely("web", "5 MB/s", "6 MB/s"), "line 2 has '5 MB/s'"),
        (minutely("web", "5 req/s", "6"), "line 3 has '6'.* unit"),
        (minutely("bytes/s", 5, 6), "no rate or count of events"),
        (minutely("hits_total", 90_000, 90_600, 90_590, 91_000), "falls from 90,600 to 90,590 in line 4"),
        (minutely("hits_total", 9, 5, 8, 3, 7, 2), "name of a counter"),
    ],
)
def test_a_bad_schedule_names_its_line(text, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        read(text)


def test_where_ignores_capitals_as_it_does_for_a_trace():
    assert read(TWO_SERIES, where="service!=API").rates.tolist() == [1, 2]
