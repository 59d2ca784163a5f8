import json

import pytest

import jtraffic as jt
from tests.reading.logs.samples import EVENTS, SIZES, TIMED, prometheus

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("form", ["jaeger", "zipkin", "opentelemetry"])
def test_the_calls_to_one_service(read, form):
    assert read(TIMED[form], where="service=store")["gap"].tolist() == [4, 2, 8]


def test_one_series_of_several(read):
    text = prometheus("queue_bytes", [1, 2, 3, 4], SIZES)
    assert read(text, where="pod=p1").values.tolist() == EVENTS
    with pytest.warns(UserWarning, match="2 series.*where='pod=p0'"):
        assert read(text)["size"].tolist() == [2, 3, 4]
    with pytest.raises(jt.InputError, match="query_range"):
        read('{"data": {"resultType": "vector", "result": [{"metric": {}, "value": [1, "2"]}]}}')


def test_what_encloses_records_selects_them(read):
    hosts = [
        {"name": n, "cores": c, "events": [{"time": c * t + 0.5} for t in range(3)]} for n, c in (("a", 2), ("b", 5))
    ]
    text = json.dumps({"hosts": hosts, "pauses": [{"gap": 0.5}, {"gap": 0.25}]})
    assert read(text, where="hosts.name=b").values.tolist() == [[5], [5]]
    assert read(text, member="pauses").values.tolist() == [[0.5], [0.25]]
    with pytest.raises(jt.InputError, match="names no list.*'hosts.events'"):
        read(text, member="events")


def test_an_array_of_requests_keeps_their_prefixes(read):
    requests = [{"timestamp": 100 * n, "input_length": 600, "output_length": 1, "hash_ids": [0, n]} for n in (1, 2, 3)]
    assert read(json.dumps(requests, indent=1)).prompts["hash_ids"].list.len().to_list() == [2, 2]
