import pytest

import jtraffic as jt
from tests.reading.logs.samples import COMMON, EVENTS, LATE, STALLED, docker, rows

pytestmark = pytest.mark.filterwarnings("error")

COMBINED = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" '
FORMATS = {
    COMBINED + '"$http_user_agent" $request_time': STALLED + " {d}.000",
    f"log_format timed '{COMBINED}'\n    '\"$http_user_agent\" ${{request_time}}s';": STALLED + " {d}.000s",
    "$msec|$upstream_addr|$request_time|$request_uri|$bytes_sent": "{z}.250|a:80, b:80|{d}.000|/a{i}?q|{n}",
    '{"t":"$time_iso8601","u":"$uri","b":$bytes_sent}': '{{"t":"2024-03-05T10:00:0{t}+01:00","u":"/a{i}","b":{n}}}',
    '%h %l %u %t "%r" %>s %b %D': COMMON + " {d}000000",
    r'LogFormat "%h %l %u %t \"%r\" %>s %O \"%{User-Agent}i\"" mine': COMMON + ' "a \\" b"',
    "[%{%d/%b/%Y:%T}t.%{msec_frac}t %{%z}t] %U%q %B": "[05/Mar/2024:10:00:0{t}.250 +0100] /a{i}?q=1 {n}",
    "%{end:usec}t\\t%{ms}T\\t%U\\t%b 100%%": "{z}000250\t{d}000\t/a{i}\t{n} 100%",
    r"at (?P<time>\S+ \S+) sent (?<bytes>\d+) of (?P<path>\S+)": "at 2024-03-05 10:00:0{t} sent {n} of /a{i} to ann",
}


@pytest.mark.parametrize("log_format", FORMATS)
def test_a_format_gives_the_arrivals_and_the_common_names(read, log_format):
    text = rows(FORMATS[log_format], order=LATE if "?P" not in log_format else range(4))
    assert read(text, log_format=log_format).values.tolist() == EVENTS
    assert read(text, log_format=log_format, where="path!=/a2").values.tolist() == [[3, 40], [4, 700]]


def test_a_formats_own_names_are_columns(read):
    log_format = "$msec $request_time $upstream_cache_status"
    trace = read(rows("{z}.250 {d}.000 HIT"), log_format=log_format, size="request_time", group="upstream_cache_status")
    assert trace["size"].tolist() == [7, 6, 2]
    assert trace.labels == {"upstream_cache_status": ("HIT",)}


def test_an_expression_may_name_ends_and_durations(read):
    text, log_format = rows("Mar  5 10:00:09 h app: done in {d}000ms"), r"^(?P<time>.{15}).* in (?P<took>\w+)"
    trace = read(text, log_format=log_format, time_format="%b %d %H:%M:%S", time_taken="took")
    assert trace["gap"].tolist() == [2, 1, 4]


def test_lines_with_no_time_take_their_containers(read):
    text = docker(rows("sent {n}")) + docker("sent nothing\n", "stderr")
    assert read(text, log_format=r"sent (?P<bytes>\d+)").values.tolist() == [[60, 1500], [60, 40], [60, 700]]
    with pytest.warns(UserWarning, match="each on stdout is an event"):
        assert read(text)["gap"].tolist() == [60] * 3
    assert read(text, where="stream=stdout")["gap"].tolist() == [60] * 3


@pytest.mark.parametrize(
    ("log_format", "message"),
    [
        (' -  [] "" ', "single quotation marks"),
        ("$remote_addr $status", "has no time"),
        ("$msec $status", "no line holds .* line 1, '10.0.0.1"),
        (r"(?P<time>\d+", "unclosed group"),
        (r"(?P<time>\d+)(?=a)", "look-around"),
        (r"\(?P<time>a", "named groups"),
    ],
)
def test_a_format_that_cannot_work_is_refused(read, log_format, message):
    with pytest.raises(jt.InputError, match=message):
        read(rows(COMMON), log_format=log_format)


def test_an_unknown_log_is_sent_to_the_flag(read):
    with pytest.raises(jt.InputError, match="log_format"):
        read("started\nserved t=5 to ann\nserved t=7 to bob and eve\n")
