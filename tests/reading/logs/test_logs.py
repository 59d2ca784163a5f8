import json

import pytest

import jtraffic as jt
from jtraffic.reading.text import decoding
from tests.reading.logs.samples import COMMON, EVENTS, JMETER, OTHERS, SIZED, TIMED, gatling_binary, rows

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("form", SIZED)
def test_each_format_gives_the_same_events(read, form):
    trace = read(SIZED[form])
    assert trace.channels == ("gap", "size")
    assert trace.values.tolist() == EVENTS


@pytest.mark.parametrize("form", TIMED)
def test_each_format_gives_the_arrivals(read, form):
    assert read(TIMED[form])["gap"].tolist() == [2, 1, 4]


@pytest.mark.parametrize("form", ["mysql", "mysql, with commands", "goreplay", "mariadb, general"])
def test_a_record_may_cross_a_chunks_border(read, monkeypatch, form):
    for characters in range(110, 190, 20):
        monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", characters + 60 * form.startswith("mysql"))
        assert read(TIMED[form])["gap"].tolist() == [2, 1, 4]


@pytest.mark.parametrize("form", ["access, common", "w3c", "zeek", "tcpdump -v", "fio", "ffprobe, default"])
def test_chunk_borders_change_nothing(read, monkeypatch, form):
    options = {"host": "10.0.0.2"} if "tcpdump" in form else {}
    for characters in range(140, 200, 20):
        monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", characters)
        assert read(SIZED[form], **options).values.tolist() == EVENTS


@pytest.mark.parametrize(
    ("form", "where"),
    [
        ("access, common", "client!=10.0.0.2"),
        ("access, fields before and after", "client!=10.0.0.2"),
        ("access, combined", "path!=/a2"),
        ("har", "host!=h2"),
        ("jmeter, no header", "threadName!=Users 1-2"),
        ("zeek", "id.orig_p!=40002"),
        ("tcpdump -v", "dst_port!=82"),
        ("swf", "job!=2"),
        ("fio", "size<1500"),
        *((form, "client!=10.0.0.2") for form in ("haproxy", "aws, application", "aws, network", "s3", "squid")),
        *((form, "path!=/a2") for form in ("haproxy", "aws, classic", "s3", "envoy", "squid", "docker")),
    ],
)
def test_rows_are_selected_by_the_formats_own_names(read, form, where):
    assert read(SIZED[form], where=where).values.tolist() == [[3, 40], [4, 700]]


def test_labels_are_there_when_asked_for(read):
    assert read(SIZED["access, common"], group="method").labels == {"method": ("GET",)}
    assert read(SIZED["fio"], group="action").labels == {"action": ("read",)}
    assert read(SIZED["swf"], size="processor_seconds")["size"].tolist() == [3000, 80, 1400]


def test_a_response_with_no_body_has_no_bytes(read):
    assert read(SIZED["access, common"].replace("200 40", "304 -"))["size"].tolist() == [1500, 0, 700]
    assert read(SIZED["w3c"].replace("200 40", "304 -"))["size"].tolist() == [1500, 0, 700]


@pytest.mark.parametrize(
    ("form", "cut"), [("access, common", "10.0.0.9 - - [05/Mar/2024:1"), ("swf", "9 5 -1"), ("fio", "77 /a re")]
)
def test_a_cut_line_is_skipped_and_named(read, form, cut):
    lines = SIZED[form].splitlines(keepends=True)
    with pytest.warns(UserWarning, match=f"skipped 1 line .* line {len(lines) - 1}"):
        assert read("".join([*lines[:-2], cut + "\n", *lines[-2:]])).values.tolist() == EVENTS


def test_a_bare_format_may_still_be_described_by_position(read):
    trace = read(rows(COMMON), time=4, size=8, time_format="[%d/%b/%Y:%H:%M:%S", columns=[7])
    assert trace.channels == ("gap", "column7", "size")
    assert read(rows(COMMON), size=8, columns=[]).values.tolist() == EVENTS


def test_a_table_that_quotes_a_log_is_a_table(read):
    assert read(rows("0.{i},5,x " + COMMON.replace('"', "'"), "gap,size,line\n"))["size"].tolist() == [5] * 4


def test_jmeter_keeps_its_measures_and_not_its_codes(read):
    trace = read(OTHERS["jmeter"])
    assert [trace["gap"].tolist(), trace["size"].tolist()] == [[2, 1, 4], [1500, 40, 700]]
    assert "elapsed" in trace.channels
    assert "responseCode" not in trace.channels


@pytest.mark.parametrize(("form", "metric"), [("k6, json", "metric"), ("k6, csv", "metric_name")])
def test_k6_gives_one_event_for_each_request(read, form, metric):
    stamps = "time" if metric == "metric" else "timestamp"
    assert read(OTHERS[form]).values[:, 0] == pytest.approx([0.6, 2.46, 3.34])  # each end less its size in ms
    assert read(OTHERS[form], time=stamps, size="http_req_duration").values.tolist() == EVENTS
    assert read(OTHERS[form], time=stamps, where="status>201").values.tolist() == [[1], [4]]
    assert read(OTHERS[form], where=f"{metric}=data_sent")["size"].tolist() == [72, 73, 74]


def test_evalvid_has_frame_types(read):
    trace = read(OTHERS["evalvid"])
    assert trace.values.tolist() == [[2, 0, 1500], [1, 1, 40], [4, 1, 700]]
    assert trace.labels == {"type": ("H", "P")}


def test_ffprobes_rounding_is_no_jitter(read):
    trace = read("".join(f"packet|pts_time={n / 30:.6f}|size=9|flags={'_K'[n % 5 == 0]}_\n" for n in range(31)))
    assert set(trace["gap"].round(9)) == {round(1 / 30, 9)}
    assert trace["type"][:5].tolist() == [1, 1, 1, 1, 0]


def test_jobs_that_never_ran_and_partial_runs(read):
    more = "4 7 5 300 2 -1 -1 2 900 -1 2 3 1 -1 1 -1 -1 -1\n5 9 -1 -1 -1 -1 -1 2 900 -1 5 3 1 -1 1 -1 -1 -1\n"
    with pytest.warns(UserWarning, match="skipped 1 row .*'run_time' has no value at line 9"):
        assert read(SIZED["swf"] + more).values.tolist() == EVENTS


def test_tcpdumps_packets_are_selected_as_a_captures_are(read):
    assert read(SIZED["tcpdump"], src="10.0.0.0/24:5000", protocol="udp").values.tolist() == EVENTS
    with pytest.raises(jt.InputError, match="no packet matches"):
        read(SIZED["tcpdump"], protocol="tcp")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SIZED["har"][:-40], "cut off"),
        ('{"log": {"entries": []}}', "no entries"),
        ('{"packets": ' + "[" * 100_000, "damaged"),
        ("IP a.1 > b.2: UDP, length 5\n" * 3, "without -t"),
        ("fio version 3 iolog\n1 a add\n", "no rows"),
        ("metric_name,timestamp,metric_value\nvus,1709632800,1\n", "where='metric_name=NAME'"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(jt.InputError, match=message):
        read(content)


@pytest.mark.parametrize("content", [OTHERS["jmeter"], SIZED["jmeter, no header"]], ids=["header", "none"])
def test_a_failure_of_several_lines_in_the_first_row(read, content):
    trace = read(content.replace("true,,", 'false,"expected ""a""\n\nbut got, 1\nb",', 1), columns="size")
    assert trace.values.tolist() == EVENTS


def test_k6s_requests_may_be_taken_at_their_start(read):
    assert read(OTHERS["k6, json"], time="started")["gap"] == pytest.approx([0.6, 2.46, 3.34])


@pytest.mark.parametrize(
    "form", ["nginx, stalled", "access, Apache's %D", "haproxy, tcp", "aws, classic", "squid", "postgres", "mysql"]
)
def test_durations_are_seconds_under_one_name(read, form):
    assert read((SIZED | TIMED)[form], size="duration")["size"].tolist() == [7, 6, 2]


@pytest.mark.parametrize(("form", "said"), [("w3c", True), ("access, combined", True), ("access, common", False)])
def test_ends_with_no_duration_are_pointed_out(read, form, said):
    """The stamps of the last step back, so they are starts."""
    assert any("no duration" in note for note in read(SIZED[form]).notes) == said


def test_the_stamps_may_be_taken_as_they_are(read):
    with pytest.warns(UserWarning, match="same time"):
        read(SIZED["squid"], time="time")


def test_blkparse_has_offsets_actions_and_other_stages(read):
    trace = read(TIMED["blkparse"], columns=["size", "offset"], group=["action", "process"])
    assert trace["size"].tolist() == [75 * 512, 2 * 512, 35 * 512]
    assert trace["offset"].tolist() == [42 * 512, 43 * 512, 44 * 512]
    assert trace.labels == {"action": ("write",), "process": ("my db",)}
    assert read(TIMED["blkparse"], where="event=D")["gap"].tolist() == [1e-9] * 3


@pytest.mark.parametrize(
    ("form", "column", "labels"),
    [
        ("gatling 3.4", "name", ("page 2", "page 3", "page 4")),
        ("gatling 2.3", "user", ("2", "3", "4")),
        ("goreplay", "path", ("/a2", "/a3", "/a4")),
        ("postgres", "command", ("SELECT",)),
        ("postgres", "database", ("shop",)),
        ("postgres, csvlog", "pid", ("72", "73", "74")),
        ("mysql", "client", ("h2", "h3", "h4")),
    ],
)
def test_other_fields_are_there_by_name(read, form, column, labels):
    assert read(TIMED[form], group=column).labels == {column: labels}


def test_gatlings_binary_log(read):
    assert read(gatling_binary(), size="duration").values.tolist() == [[2, 7], [1, 6], [4, 2]]
    with pytest.warns(UserWarning, match="cut off"):
        assert read(gatling_binary()[:-3], group="name").labels == {"name": ("home",)}
    with pytest.raises(jt.InputError, match="damaged"):
        read(gatling_binary() + b"\x09")


def test_jmeters_transactions_and_parents_are_no_requests(read):
    header, row = OTHERS["jmeter"].partition("\n")[0] + "\n", JMETER.replace("home", "home{i}")
    total = JMETER.replace("OK", '"Number of samples in transaction : 1, number of failing samples : 0"')
    parent = row.replace("{n}", "9999")
    text = rows("\n".join([parent, row.replace("home{i}", "home{i}-0"), total]), header)
    assert read(text, columns="size").values.tolist() == EVENTS
    assert read(text, columns="size", where="label=home").values.tolist() == EVENTS
    with pytest.warns(UserWarning, match="only transactions"):
        assert read(rows(total, header), columns="size").values.tolist() == EVENTS


@pytest.mark.parametrize(
    "hit",
    [
        {"_fromCache": "disk"},
        {"_fetchType": "Memory Cache"},
        {"request": {"url": "data:image/png;base64,AA"}},
        {"response": {"status": 200, "_transferSize": 0}},
    ],
)
def test_a_browsers_own_answers_are_no_requests(read, hit):
    archive = json.loads(SIZED["har of Chrome"])
    archive["log"]["entries"].append({"startedDateTime": "2024-03-05T10:00:01.000Z"} | hit)
    assert read(json.dumps(archive)).values.tolist() == EVENTS


def test_the_runs_of_a_preempted_job_add_up(read):
    run = "{i} %s 5 %s 2 -1 -1 2 900 -1 %s 3 1 -1 1 -1 -1 -1"
    text = rows(run % ("{t}", 40, 2) + "\n" + run % (-1, "{ip}", 3), "; Version: 2.2\n")
    assert read(text).values.tolist() == EVENTS


def test_locusts_totals_become_counts(read):
    totals = zip((0, 1, 2, 3), (5, 25, 55, 4), strict=True)  # the statistics are reset before the last
    text = "".join(f"170963280{t},GET,/a,1\n170963280{t},,Aggregated,{total}\n" for t, total in totals)
    with pytest.warns(UserWarning, match="schedule"):
        assert read("Timestamp,Type,Name,Total Request Count\n" + text).values.tolist() == [[1, 20], [1, 30], [1, 4]]


def test_tcpdumps_constant_gaps(read):
    text = "".join(f" 00:00:00.{gap}00000 IP a.1 > b.2: udp 9\n" for gap in (0, 5, 5, 5, 5))
    assert read(text)["gap"].tolist() == [0.5] * 4


def test_transactions_whose_samples_were_not_saved(read):
    total = JMETER.replace("OK", '"Number of samples in transaction : 5, number of failing samples : 0"')
    with pytest.warns(UserWarning, match="hold 20 samples"):
        read(rows(total + "\n" + JMETER, OTHERS["jmeter"].partition("\n")[0] + "\n"))


def test_requests_after_many_lines_about_the_start(read):
    with pytest.warns(UserWarning, match="skipped 30 lines"):
        assert len(read("starting a worker\n" * 30 + rows(COMMON) * 10)) == 39


def test_durations_far_below_a_coarse_tick_are_not_subtracted(read):
    text = rows(COMMON + ' "-" "-" 0.{i}00')
    assert read(text)["gap"].tolist() == [2, 1, 4]
    assert read(text, time_taken="request_time")["gap"] == pytest.approx([1.9, 0.9, 3.9])
    assert read(text.replace("0.400", "0.800"))["gap"] == pytest.approx([1.9, 0.9, 3.5])


def test_blkparses_actions_are_a_channel_where_they_differ(read):
    assert read(TIMED["blkparse"].replace("WS 43", "DS 43")).labels == {"action": ("trim", "write")}
