"""The same four events in each named format, written after its documentation. The fuzzer starts from these too."""

import json
import struct

SECONDS, SIZES = [0, 2, 3, 7], [100, 1500, 40, 700]
EVENTS = [[2, 1500], [1, 40], [4, 700]]
EPOCH = 1_709_632_800  # 2024-03-05 10:00:00 UTC


def rows(line, head="", order=(0, 1, 2, 3)):
    """A line for each event, in which `{t}` is its second, `{n}` its size and `{i}` its number.

    `{e}` is its epoch. In a stall all requests end at second 9, whose epoch is `{z}`, after `{d}` seconds.
    """
    facts = [
        {"t": t, "n": n, "i": i, "e": EPOCH + t, "ip": n - 40, "d": 9 - t, "z": EPOCH + 9, "sectors": n // 20}
        for i, (t, n) in enumerate(zip(SECONDS, SIZES, strict=True), 1)
    ]
    return head + "".join(line.format(**facts[at]) + "\n" for at in order)


LATE = (3, 0, 2, 1)  # the order in which requests might end
COMMON = '10.0.0.{i} - ann [05/Mar/2024:10:00:0{t} +0100] "GET /a{i}?q=1 HTTP/1.1" 200 {n}'
JMETER = "{e}000,35,home,200,OK,Users 1-{i},text,true,,{n},120,4,4,http://10.0.0.1:80/a,30,0,2"
PACKET = "10.0.0.1.5000 > 10.0.0.2.8{i}"
ZEEK = "#separator \\x09\n#path\tconn\n#fields\tts\tuid\tid.orig_p\tservice\torig_ip_bytes\tresp_ip_bytes\n"
K6_POINT = (
    '{{"metric":"%s","type":"Point","data":{{"time":"2024-03-05T10:00:0{t}Z","value":%s,"tags":{{"status":"20{i}"}}}}}}'
)

STALLED = '10.0.0.{i} - - [05/Mar/2024:10:00:09 +0000] "GET /a{i}?q=1 HTTP/1.1" 200 {n} "-" "Kit 1.250 (a)"'
HAPROXY = "10.0.0.{i}:4000 [05/Mar/2024:10:00:0{t}.250] front~ pool/s1 "
BALANCED = (
    '10.0.0.{i}:4000 10.1.0.1:80 0.000 {d}.000 0.000 200 200 9 {n} "GET http://a.org:80/a{i}?q HTTP/1.1" "Kit" - -'
)
QUERY = "# User@Host: ann[ann] @ h{i} [10.0.0.{i}]  Id: 5\n"
QUERY += "# Query_time: {d}.000000  Lock_time: 0.0 Rows_sent: 1  Rows_examined: 2\n"
POSTGRES = "2024-03-05 10:00:09.000 UTC [7{i}] ann@shop LOG:  duration: {d}000.000 ms  "


def docker(text, stream="stdout"):
    """Each line in Docker's wrapper, which stamps it a minute after the line before."""
    lines = enumerate(text.splitlines(keepends=True))
    wrapped = ({"log": line, "stream": stream, "time": f"2024-03-05T11:{at:02}:00.5Z"} for at, line in lines)
    return "".join(json.dumps(record, separators=(",", ":")) + "\n" for record in wrapped)


def spans(span):
    """For each event, the span of a request to the service `front` and the span of its call to `store`."""
    return [
        [
            span(f"t{t}", "a", None, (EPOCH + t) * 10**6, "front"),
            span(f"t{t}", "b", "a", (EPOCH + 2 * t) * 10**6 + 9, "store"),
        ]
        for t in SECONDS
    ]


def jaeger_span(trace, name, parent, start, service):
    references = [{"refType": "CHILD_OF", "traceID": trace, "spanID": parent}] if parent else []
    known = {"traceID": trace, "spanID": name, "operationName": name, "references": references, "startTime": start}
    return known | {"duration": 500, "processID": service, "logs": [{"timestamp": start + 1}] * 3}


def zipkin_span(trace, name, parent, start, service):
    return {
        "traceId": trace,
        "id": name,
        "parentId": parent,
        "timestamp": start,
        "localEndpoint": {"serviceName": service},
    }


def otlp_spans(trace, name, parent, start, service):
    span = {"traceId": trace, "spanId": name, "parentSpanId": parent or "", "startTimeUnixNano": f"{start}000"}
    attributes = [{"key": "service.name", "value": {"stringValue": service}}]
    return {"resource": {"attributes": attributes}, "scopeSpans": [{"spans": [span]}]}


def prometheus(name, *series):
    result = [
        {
            "metric": {"__name__": name, "pod": f"p{at}"},
            "values": [[EPOCH + t, str(n)] for t, n in zip(SECONDS, values, strict=True)],
        }
        for at, values in enumerate(series)
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def gatling_binary():
    def text(value):
        return struct.pack(">i", len(value)) + value.encode() + b"\0" * bool(value)

    data = b"\0" + text("3.13.5") + text("a.Walk") + struct.pack(">q", EPOCH * 1_000) + text("")
    data += (
        struct.pack(">i", 1) + text("browse") + struct.pack(">ii", 1, 2) + b"ab" + struct.pack(">bi?i", 2, 0, True, 0)
    )
    for t in reversed(SECONDS):
        name, message = (
            struct.pack(">i", k) + text(s) if t == 7 else struct.pack(">i", -k) for k, s in ((1, "home"), (2, ""))
        )
        data += struct.pack(">bi", 1, 0) + name + struct.pack(">ii?", t * 1_000, 9_000, True) + message
    never = (-(2**63) - EPOCH * 1_000) % 2**32  # the end of a message that the server pushed
    data += struct.pack(">biiiI?i", 1, 0, -1, 500, never, True, -2)
    return data + struct.pack(">biiiii?", 3, 1, -1, 0, 9, 9, True) + struct.pack(">bii", 4, -1, 9)


def har(response):
    entries = [
        {"startedDateTime": f"2024-03-05T10:00:0{t}.000Z", "request": {"url": f"http://h{t}/"}, "response": response(n)}
        for t, n in zip(SECONDS, SIZES, strict=True)
    ]
    return json.dumps({"log": {"version": "1.2", "creator": {"name": "a"}, "entries": entries[::-1]}}, indent=1)


def probed(key, **more):
    packets = [{key: t * (1 if "time" in key else 600), "size": str(n)} for t, n in zip(SECONDS, SIZES, strict=True)]
    return json.dumps({"packets": packets, **more})


SIZED = {
    "access, common": rows(COMMON, order=LATE),
    "access, combined": rows(COMMON + ' "-" "Kit/1.1.4322 (a; b; c) \\"x\\" 200 5"'),
    "access, fields before and after": rows("www.a.org:443 10.1.1.1, " + COMMON + ' "-" "-" 0.003 up=1'),
    "access, bare quotation marks": rows(COMMON.replace("?q=1", '"><b')),
    "access, escaped quotation marks": rows(COMMON.replace("?q=1", '\\" 404 9 ')),
    "access, no quotation marks": rows(COMMON.replace('"', "")),
    "access, quoted by a spreadsheet": rows('"' + COMMON.replace('"', '""') + '"'),
    "access, ISO stamps": rows(COMMON.replace("05/Mar/2024:", "2024-03-05T").replace(" +0100", "+01:00")),
    "w3c": rows(
        "2024-03-05 10:00:0{t} 10.0.0.1 GET /a - 443 200 {n}",
        "#Software: IIS\n#Fields: date time c-ip cs-method cs-uri-stem cs-uri-query s-port sc-status sc-bytes\n",
    ),
    "w3c, tabs": rows(
        "2024-03-05\t10:00:0{t}\t{n}\ta b", "#Version: 1.0\n#Fields: date time sc-bytes cs(Referer)\n", LATE
    ),
    "w3c, new fields": rows('10:00:0{t} "a b" {n}', "#Fields: time cs-uri bytes\n", (0, 1))
    + rows("{n} GET 10:00:0{t}", "#Fields: bytes cs-method time\n", (2, 3)),
    "har": har(lambda n: {"bodySize": n, "content": {"size": 9_999}}),
    "har of Chrome": har(lambda n: {"bodySize": -1, "headersSize": -1, "_transferSize": n}),
    "har with content alone": har(lambda n: {"bodySize": -1, "content": {"size": n + 50, "compression": 50}}),
    "jmeter, no header": rows(JMETER, order=LATE),
    "jmeter, few fields": rows("{e}000|35|home|Users 1-{i}|false|{n}"),
    "zeek": rows("{e}.250000\tC{i}x\t4000{i}\t-\t40\t{ip}", ZEEK, LATE) + "#close\t2024-03-05-11-00-00\n",
    "zeek, json": rows(
        '{{"ts":{e}.25,"uid":"C{i}","id.orig_h":"10.0.0.1","id.orig_p":5{i},"response_body_len":{n}}}', order=LATE
    ),
    "tcpdump": rows("10:00:0{t}.250000 IP " + PACKET + ": UDP, length {n}", "listening on lo\n")
    + "4 packets captured\n",
    "tcpdump -v": rows(
        "10:00:0{t}.250000 IP (tos 0x0, ttl 64, id 1, offset 0, flags [DF], proto TCP (6), length {n})\n    "
        + PACKET
        + ": Flags [.], ack 1, win 9, length {ip}"
    ),
    "tcpdump -v, IPv6": rows(
        "10:00:0{t}.250000 IP6 (hlim 64, next-header UDP (17) payload length: {ip}) ::1.53 > ::2.53: UDP, length 1"
    ),
    "tcpdump -e -tt": rows(
        "{e}.250000 00:11:22:33:44:55 > 00:11:22:33:44:66, ethertype IPv4 (0x0800), length {n}: " + PACKET + ": tcp 0"
    ),
    "tcpdump -tttt -i any": rows("2024-03-05 10:00:0{t}.250000 eth0  In  IP a.b.40 > c.d.domain: 7+ A? e.org. ({n})"),
    "tcpdump -ttt": "".join(f" 00:00:0{gap}.000000 IP a.1 > b.2: udp {n}\n" for gap, n in [[0, 9], *EVENTS]),
    "swf": rows("{i} {t} 5 {n} 2 -1 -1 2 900 -1 1 3 1 -1 1 -1 -1 -1", "; Version: 2.2\n; Note: a; b\n;\n"),
    "swf, no comments": rows("  {i}  {t} 5 {n} 2 -1 -1 2 900 -1 1 3 1 -1 1 -1 -1 -1"),
    "fio": rows(
        "{t}000100 /a b read 4096 {n}\n{t}000200 /a b sync 0 0", "fio version 3 iolog\n9 /a b add\n20 /a b open\n"
    ),
    "fio, version 2": "fio version 2 iolog\na add\n"
    + "".join(f"a wait {gap}000000 0\na write 0 {n}\n" for gap, n in [[0, 9], *EVENTS]),
    "ffprobe, compact": rows(
        "packet|codec_type=audio|stream_index=0|pts_time={t}.5|size=9\n"
        "packet|codec_type=video|stream_index=1|pts={t}000|pts_time={t}.000000|dts_time=N/A|size={n}|side_data|size=1\n",
        order=LATE,
    ),
    "ffprobe, no sections": rows("pkt_pts_time={t}.000000|pkt_size={n}"),
    "ffprobe, default": rows("[PACKET]\npts_time={t}.000000\nsize={n}\n[/PACKET]") + "[FORMAT]\nsize=5\n[/FORMAT]\n",
    "ffprobe, csv": rows("packet,video,0,{t}00,{t}.000000,0,0.000000,1,0.010000,{n},48,__,side_data,a"),
    "ffprobe, json": probed("pts_time"),
    "ffprobe, ticks and their base": probed("pts", streams=[{"time_base": "1/600"}]),
    "ffprobe, no wrappers": rows("pts_time={t}.000000\npkt_size={n}"),
    "tcpdump -v, IPv6, 4.99.6": rows(
        "10:00:0{t}.250000 IP6 (hlim 64, next-header UDP (17), payload length {ip}) ::1.53 > ::2.53: UDP, length 1"
    ),
    "zeek, files in json": rows('{{"ts":{e}.25,"fuid":"F{i}","seen_bytes":{n},"total_bytes":9}}'),
    "nginx, stalled": rows(STALLED + " {d}.000", order=LATE),
    "nginx, stalled, with keys": rows(STALLED + ' "10.2.0.100" urt="0.001" rt={d}.000', order=LATE),
    "nginx, ingress": rows(STALLED + " 412 {d}.000 [shop-80] [] 10.1.0.1:80 {n} 0.001 200 ab12", order=LATE),
    "access, starts and seconds taken": rows(COMMON + " {d}.000", order=LATE),
    "access, Apache's %D": rows(COMMON + ' "-" "-" {d}000000', order=LATE),
    "haproxy": rows(
        "Mar  5 10:00:09 lb haproxy[7]: "
        + HAPROXY
        + '0/0/-1/5/+9 200 +{n} - - ---- 1/1/0/0/0 0/0 {{a"b|}} "GET /a{i} HTTP/1.1"',
        "Mar  5 09:00:00 lb haproxy[7]: Proxy front started.\n",
        LATE,
    ),
    "haproxy, tcp": rows(HAPROXY + "1/0/{d}000 {n} -- 1/1/0/0/0 0/0", order=LATE),
    "aws, application": rows(
        "h2 2024-03-05T10:00:30.000000Z app/a/1 "
        + BALANCED
        + ' arn "R" "-" "-" 0 2024-03-05T10:00:0{t}.250000Z "forward"'
    ),
    "aws, application of 2017": rows("http 2024-03-05T10:00:09.000000Z app/a/1 " + BALANCED + ' arn "R"'),
    "aws, classic": rows("2024-03-05T10:00:0{t}.250000Z front " + BALANCED, order=LATE),
    "aws, network": rows("tls 2.0 2024-03-05T10:00:09 net/a/1 l1 10.0.0.{i}:4000 10.1.0.1:443 {d}000 2 9 {n} - arn -"),
    "s3": rows(
        "ab12 pail [05/Mar/2024:10:00:0{t} +0000] 10.0.0.{i} - R{i} REST.GET.OBJECT a{i} "
        '"GET /a{i} HTTP/1.1" 200 - {n} 9000 7 6 "-" "Kit" -',
        order=LATE,
    ),
    "s3, with its own work": rows(
        "\n".join(
            f"ab12 pail [05/Mar/2024:10:00:0{{t}} +0000] - - R1 {operation} a - 204 - {{n}} 9 - - -"
            for operation in ("REST.COPY.OBJECT", "REST.COPY.OBJECT_GET", "BATCH.DELETE.OBJECT", "S3.EXPIRE.OBJECT")
        )
    ),
    "envoy": rows(
        '[2024-03-05T10:00:0{t}.250Z] "GET /a{i} HTTP/2" 200 - 9 {n} 35 30 "-" "Kit" "id" "a.org" "10.1.0.1:80"'
    ),
    "envoy, istio": rows(
        '[2024-03-05T10:00:0{t}.250Z] "GET /a{i} HTTP/2" 200 - via_upstream - "-" 9 {n} 35 30 "-" "Kit"'
    ),
    "squid": rows(
        "{z}.250   {d}000 10.0.0.{i} TCP_MISS/200 {n} GET http://a.org/a{i}? - HIER_DIRECT/10.1.0.1 text/css"
    ),
    "traefik": rows(
        '{{"DownstreamContentSize":{n},"Duration":5,"RequestCount":{i},'
        '"StartUTC":"2024-03-05T10:00:0{t}.25Z","time":"2024-03-05T10:00:09Z"}}'
    ),
    "cloud logging": rows(
        '{{"timestamp":"2024-03-05T10:00:0{t}.25Z","httpRequest":{{"status":200,"responseSize":"{n}"}}}}\n'
        '{{"timestamp":"2024-03-05T10:00:0{t}.75Z","textPayload":"done"}}'
    ),
    "cloudwatch, csv": rows(
        '2024-03-05 11:00:00.000,"' + COMMON.replace('"', '""') + '",web', "@timestamp,@message,@logStream\n", LATE
    ),
    "cloudwatch, json": json.dumps(
        {"events": [{"timestamp": EPOCH * 1_000, "message": line + "\n"} for line in rows(COMMON).splitlines()]}
    ),
    "splunk, json inside": rows('{z},"{{""ts"":{e}.5,""bytes"":{n}}}"', "_time,_raw\n"),
    "strace -f -tt": rows(
        "71  10:00:0{t}.250000 read(3,  <unfinished ...>\n72  10:00:0{t}.260000 --- SIGCHLD {{si_pid=9}} ---\n"
        '71  10:00:0{t}.270000 <... read resumed>"a) = 5"..., 4096) = {n} <0.020000>'
    ),
    "strace -ttt": rows('[pid    71] {e}.250000 write(1</dev/null>, "a", 9) = {n}', "strace: Process 71 attached\n"),
    "strace -r": "".join(f"     {gap}.000000 recvfrom(1) = {n}\n" for gap, n in [[0, 9], *EVENTS]),
    "tcpdump -ttt, out of order": "".join(
        f"{step}.000000 IP a.1 > b.2: udp {n}\n"
        for step, n in [(" 00:00:00", 9), (" 00:00:03", 40), ("-00:00:01", 1500), (" 00:00:05", 700)]
    ),
    "caddy": rows('{{"ts":{z}.25,"request":{{"method":"GET","uri":"/"}},"duration":{d},"size":{n},"status":200}}'),
    "docker": docker(rows(COMMON, order=(0, 1)))
    + docker("[warn] 2 slow\n", "stderr")
    + docker(rows(COMMON, order=(2, 3))),
    "docker, json inside": docker(rows('{{"time":{e}.5,"bytes":{n}}}', "starting\n")),
    "docker, other keys first": docker(rows(COMMON)).replace('{"log"', '{"attrs":{"tag":"a"},"log"'),
    "kubernetes": rows("2024-03-05T11:00:00.5Z stdout P 10.0.\n2024-03-05T11:00:00.5Z stdout F " + COMMON[5:]),
    "prometheus": prometheus("queue_bytes", SIZES),
    "prometheus, a counter that restarts": prometheus("sent_bytes_total", [100, 1600, 40, 740]),
    "json, an array": "[" + rows('{{"time": {e}.123456789, "bytes": {n}}},').rstrip(",\n") + "]",
    "json, nested": json.dumps(
        {
            "version": 2,
            "runs": [
                {
                    "id": 1,
                    "requests": [
                        {"ts": t + 0.5, "size": n, "tags": [{"t": 1}] * 9} for t, n in zip(SECONDS, SIZES, strict=True)
                    ],
                }
            ],
        },
        indent=1,
    ),
    "json, objects one after another": rows('{{\n  "time": {t}.5,\n  "size": {n}\n}}'),
    "json, rows": json.dumps([[t + 0.5, n] for t, n in zip(SECONDS, SIZES, strict=True)]),
    "json, columns": json.dumps({"name": "a", "time_s": SECONDS, "size": SIZES}),
    "json, pandas": json.dumps({"time_s": dict(enumerate(SECONDS)), "size": dict(enumerate(SIZES))}),
    "json, names and rows": json.dumps({"columns": ["time_s", "size"], "data": list(zip(SECONDS, SIZES, strict=True))}),
}
# These have the same gaps, but no sizes or other ones.
TIMED = {
    "iis, stalled": rows("2024-03-05 10:00:09 GET {d}000", "#Fields: date time cs-method time-taken\n", LATE),
    "cloudfront, stalled": rows(
        "2024-03-05\t10:00:09\tVIE\t{d}.000", "#Fields: date time x-edge-location time-taken\n"
    ),
    "iis, as a table": rows("2024-03-05,10:00:09,{d}000", "date,time,time-taken\n"),
    "nginx, json": rows(
        '{{"time":"2024-03-05T10:00:09Z","msec":"{z}.250","request_time":"{d}.000","body_bytes_sent":5}}'
    ),
    "k6, stalled": rows(
        "\n".join((K6_POINT % p).replace("{t}", "9") for p in [("http_reqs", 1), ("http_req_duration", "{d}000")])
    ),
    "k6, stalled, csv": rows(
        "http_reqs,{z}250000,1.0\nhttp_req_duration,{z}250000,{d}000.0", "metric_name,timestamp,metric_value\n"
    ),
    "gatling 3.4": rows(
        "USER\ts\tSTART\t{e}000\nREQUEST\t\tpage {i}\t{e}250\t{z}000\tOK\t \n"
        "REQUEST\t\tsocket\t{e}500\t-9223372036854775808\tOK\t ",
        "RUN\ta.W\tw\t1\t \t3.9.5\n",
        LATE,
    ),
    "gatling 2.3": rows("REQUEST\tbrowse\t{i}\tshop\tpage {i}\t{e}250\t{z}000\tKO\tfound 500"),
    "gatling 2.1": rows("browse\t55-{i}\tREQUEST\t\tpage {i}\t{e}250\t{z}000\t{z}000\t{z}000\tOK\t "),
    "blkparse": rows(
        "  8,0    1   {i}     {t}.000000000  77  A  WS 4{i} + {sectors} <- (8,1) 7\n"
        "  8,0    1   {i}     {t}.000000100  77  Q  WS 4{i} + {sectors} [my db]\n"
        "  8,0    1   {i}     {t}.000000200  77  P   N [my db]\n"
        "  8,0    1    0     {t}.000000300   0  m   N cfq77 insert_request\n"
        "  8,0    1   {i}     {t}.000000400  77  Q FWS [my db]\n"
        "  8,0    1   {i}     9.00000000{i}  77  D  WS 4{i} + {sectors} [my db]"
    )
    + "CPU1 (8,0):\n Reads Queued:   0,   0KiB\t Writes Queued:   4,   9KiB\n\nEvents (8,0): 24 entries\n",
    "goreplay": rows(
        "1 {n:024x} {e}000000001 0\nPOST /a{i}?q HTTP/1.1\r\nHost: a\r\n\r\n\0\nGET /inner HTTP/1.1\n🐵🙈🙉\n"
        "2 {n:024x} {z}000000001 5\nHTTP/1.1 200 OK\r\n\r\n\n🐵🙈🙉"
    ),
    "postgres": rows(POSTGRES + "statement: select a\n\tfrom b", "2024-03-05 09:00:00.000 UTC [1] LOG:  ready\n", LATE),
    "postgres, prepared": rows(
        "\n".join(POSTGRES + step + " <unnamed>: select 1" for step in ("parse", "bind", "execute"))
    ),
    "postgres, only durations": rows(POSTGRES.rstrip()),
    "postgres, log_statement": rows(
        "2024-03-05 10:00:0{t} UTC:10.0.0.1(5):ann@shop:[7]:LOG:  statement: END\n" + POSTGRES.rstrip()
    ),
    "postgres, csvlog": rows(
        '2024-03-05 10:00:09.000 +01,"ann","shop",7{i},"h:5",a.b,1,"SELECT",,3/0,0,'
        'LOG,00000,"duration: {d}000.0 ms  statement: select 1",,'
    ),
    "postgres, jsonlog": rows(
        '{{"timestamp":"2024-03-05 10:00:09.000 UTC","pid":7{i},"error_severity":"LOG",'
        '"message":"duration: {d}000.0 ms  statement: select 1"}}'
    ),
    "postgres, in docker": docker("waiting for server\n") + docker(rows(POSTGRES + "statement: select 1"), "stderr"),
    "mysql": rows("# Time: 2024-03-05T10:00:09.250000Z\n" + QUERY + "use shop;\nSET timestamp={z};\nSET timestamp=5;"),
    "mysql 5.5": rows(QUERY + "SET timestamp={z};\nselect 1;", "mysqld, Version: 5.5.53-log (Ubuntu). started with:\n"),
    "mariadb": rows(
        QUERY + "SET timestamp={e};\nselect 1;", "mariadbd, Version: 10.11.7-MariaDB (A). started with:\n", LATE
    ),
    "mariadb 10.3": rows(
        QUERY + "SET timestamp={z};\nselect 1;", "mysqld, Version: 10.3.39-MariaDB (A). started with:\n"
    ),
    "mysql, with commands": rows(
        "# Time: 2024-03-05T10:00:09.250000Z\n" + QUERY + "SET timestamp={z};\n# administrator command: Prepare;\n"
        "# Time: 2024-03-05T10:00:09.250000Z\n" + QUERY + "SET timestamp={z};\nselect 1;"
    ),
    "postgres, log_statement=ddl": rows(
        "2024-03-05 10:00:0{t}.000 UTC [7] LOG:  statement: drop table a", order=(0, 1)
    ).replace("\n", "\n2024-03-05 10:00:02.500 UTC [7] LOG:  duration: 9.0 ms\n")
    + rows(POSTGRES.rstrip(), order=(2, 3)),
    "redis": rows('{e}.250000 [0 [::1]:5{i}] "eval" "a \\"b"\n{e}.250100 [0 lua] "get" "k"', "OK\n"),
    "rails": rows('[ab{i}] Started GET "/a?q" for ::1 at 2024-03-05 10:00:0{t} +0100\n[ab{i}] Completed 200 OK in 5ms'),
    "rails, with Ruby's logger": rows(
        'I, [2024-03-05T10:00:0{t}.250000 #7]  INFO -- : Started PUT "/a" for ::1 at 2024-03-05 10:00:09 +0100'
    ),
    "zipkin, shared spans": json.dumps(
        [
            zipkin_span(f"t{t}", "a", None, (EPOCH + t) * 10**6 + 99 * shared, f"s{shared}") | {"shared": shared}
            for t in SECONDS
            for shared in (True, False)
        ]
    ),
    "mysql, general": rows(
        "2024-03-05T10:00:0{t}.250000Z\t   {i} Query\tselect\n1\n2024-03-05T10:00:0{t}.350000Z\t   {i} Quit\t"
    ),
    "mariadb, general": rows("240305  9:00:0{t}\t    {i} Connect\tann@h on\n\t\t    {i} Query\tselect 1"),
    "jaeger": json.dumps(
        {
            "data": [
                {"traceID": "t", "spans": pair, "processes": {s: {"serviceName": s} for s in ("front", "store")}}
                for pair in spans(jaeger_span)
            ]
        }
    ),
    "zipkin": json.dumps(spans(zipkin_span)),
    "opentelemetry": "".join(json.dumps({"resourceSpans": pair}) + "\n" for pair in spans(otlp_spans)),
}
OTHERS = {
    "jmeter": rows(
        JMETER,
        "timeStamp,elapsed,label,responseCode,responseMessage,threadName,dataType,success,failureMessage,bytes,"
        "sentBytes,grpThreads,allThreads,URL,Latency,IdleTime,Connect\n",
        LATE,
    ),
    "k6, json": rows(
        "\n".join(
            K6_POINT % point for point in [("http_reqs", 1), ("http_req_duration", "{n}"), ("data_sent", "7{i}")]
        ),
        '{"type":"Metric","data":{"name":"http_reqs","thresholds":[]},"metric":"http_reqs"}\n',
        LATE,
    ),
    "k6, csv": rows(
        "http_reqs,{e},1.000000,20{i}\nhttp_req_duration,{e},{n}.000000,20{i}\ndata_sent,{e},7{i}.000000,",
        "metric_name,timestamp,metric_value,status\n",
    ),
    "evalvid": rows("{i}\tP\t{n}\t2\t{t}.000").replace("P", "H", 2),
}
