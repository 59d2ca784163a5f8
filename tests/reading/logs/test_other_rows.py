"""Logs whose lines are not what they seem, and those that are in no known format."""

import gzip
import json
import re
import struct

import pytest

import jtraffic as jt
from jtraffic import limits
from jtraffic.reading.text import decoding
from tests.reading.logs.samples import BALANCED, EPOCH, EVENTS, SECONDS, SIZED, SIZES, TIMED, prometheus, rows

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("steps", [2, 3])
def test_postgres_steps_with_only_durations_are_one_statement(read, steps):
    line = "2024-03-05 10:00:{:02}.000 UTC [{}] LOG:  duration: 0.000 ms\n"
    with pytest.warns(UserWarning, match="parse, bind and execute"):
        trace = read("".join(line.format(2 * at, 7 + at % 2) * steps for at in range(8)))
    assert trace["gap"].tolist() == [2] * 7


def test_a_request_that_timed_out_at_the_balancer_took_until_its_end(read):
    line = "h2 2024-03-05T10:01:00.000000Z app/a/1 " + BALANCED.replace("0.000 {d}.000 0.000", "0.001 -1 -1")
    trace = read(rows(line + ' arn "R" "-" "-" 0 2024-03-05T10:00:0{t}.000000Z "forward"'), size="duration")
    assert trace["size"].tolist() == [58, 57, 53]


def test_counters_of_prometheus(read):
    assert read(prometheus("took_bucket", [100, 1600, 1640, 2340])).values.tolist() == EVENTS
    summed = prometheus("a", [9100, 10600, 10640, 11340]).replace('"__name__": "a", ', "")
    with pytest.warns(UserWarning, match="taken for a counter"):
        assert read(summed).values.tolist() == EVENTS
    assert read(prometheus("a", SIZES).replace('"__name__": "a", ', "")).values.tolist() == EVENTS
    one_restarts = prometheus("a_total", [90_000, 90_010, 45_000, 45_010])
    assert read(one_restarts)["size"].tolist() == [10, 10, 10]


def test_the_server_of_a_shared_span_has_its_calls(read):
    assert read(TIMED["zipkin, shared spans"], where="service=sTrue")["gap"].tolist() == [2, 1, 4]


@pytest.mark.parametrize(
    ("stamps", "line"),
    [
        ("%{end:usec}t %{begin:usec}t", "{z}000000 {e}000000"),
        ("%{end}t %t", "[05/Mar/2024:10:00:09 +0000] [05/Mar/2024:10:00:0{t} +0000]"),
        ("%{end:sec}t.%{end:msec_frac}t", "{z}.250"),
        ("%{%Y-%m-%d}t %{%T}t", "2024-03-05 10:00:0{t}"),
        ("%{%H:%M:%S}t,%{usec_frac}t %{%d/%b/%Y}t %{%z}t", "10:00:0{t},250000 05/Mar/2024 +0100"),
        ("%{sec}t %^FB", "{e} 77"),
    ],
)
def test_apaches_stamps(read, stamps, line):
    assert read(rows(line + " {n} {d}000000"), log_format=stamps + " %b %D").values.tolist() == EVENTS


def test_apaches_fractions_count(read):
    assert read(f"{EPOCH}.900 1\n{EPOCH + 1}.150 2\n", log_format="%{sec}t.%{msec_frac}t %b")["gap"].tolist() == [0.25]


def test_options_reach_both_an_export_and_the_log_in_it(read):
    export = SIZED["cloudwatch, csv"]
    assert read(export, where=["@logStream=web", "path!=/a2"]).values.tolist() == [[3, 40], [4, 700]]
    assert read(export, log_format='%h %l %u %t "%r" %>s %b').values.tolist() == EVENTS
    unknown = rows("{e}000,START {i}\n{e}500,END {i}", "timestamp,message\n")
    with pytest.warns(UserWarning, match="skipped 4 lines"):
        assert read(unknown, log_format=r"^START (?P<id>\d)")["gap"].tolist() == [2, 1, 4]
    with pytest.warns(UserWarning, match="messages are in no known format"):
        assert len(read(unknown)) == 7


def test_oracle_general(read):
    records = zip(SECONDS, [5, 6, 5, 2**60], SIZES, [3, -1, 2**63 - 1, -1], strict=True)
    data = b"".join(struct.pack("<IQIq", *record) for record in records)
    assert read(gzip.compress(data)).values.tolist() == EVENTS
    assert read(data, object="object").entities.frame["object"].to_list() == [6, 5, 2**60]
    with pytest.warns(UserWarning, match="cut off"):
        assert read(data[:-1]).values.tolist() == EVENTS[:2]


@pytest.mark.parametrize(
    "line",
    [
        '2024-03-05 10:00:0{t},250 INFO [main] sent {n} bytes to "a b"',
        "Mar  5 10:00:0{t} mx postfix/qmgr[7{i}]: from=<a@b.org>, size={n}, nrcpt=1 (queue active)",
        'level=info at=2024-03-05T10:00:0{t}Z msg="took it all" bytes={n}',
    ],
)
def test_an_unknown_log_gets_a_format_that_works(read, line):
    with pytest.raises((jt.InputError, UserWarning), match="no known format") as refusal:
        read(text := rows(line))
    assert repr(text.splitlines()[0]) in str(refusal.value)
    options = dict(re.findall(r"(log_format|time_format)='([^']*)'", str(refusal.value)))
    assert read(text, **options).values.tolist() == EVENTS


def test_a_log_with_no_times_is_named_as_such(read):
    with pytest.raises(jt.InputError, match="a log with no times"):
        read(rows('INFO: 10.0.0.1:4{i} - "GET /a HTTP/1.1" 200 OK'))


@pytest.mark.parametrize(
    ("start", "command"), [(b"\x0c\xa5\x02\x00", "nfdump -r FILE"), (b"LPKSHHRH", "journalctl --file FILE")]
)
def test_a_foreign_binary_format_is_named_with_its_converter(read, start, command):
    with pytest.raises(jt.InputError, match=command):
        read(start + bytes(range(99)))


@pytest.mark.parametrize("form", ["har", "json, nested"])
def test_a_document_may_be_longer_than_any_line(read, monkeypatch, form):
    monkeypatch.setattr(limits, "LINE_CHARACTERS", 100)
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 50)
    assert read(json.dumps(json.loads(SIZED[form]))).values.tolist() == EVENTS


@pytest.mark.parametrize(
    "text",
    [
        "```json\n" + rows('{{"time": {t}.5, "bytes": {n}, "a": ",}}",}}') + "```\n",
        "[" + rows('{{"time": {t}.5, "bytes": {n}}},') + "]",
        SIZED["access, common"].replace(" ", "\xa0"),
    ],
)
def test_text_that_was_copied_or_typed(read, text):
    assert read(text).values.tolist() == EVENTS
