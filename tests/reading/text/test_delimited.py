import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import jtraffic as jt
from jtraffic.reading.text import decoding as text

CLEAN = "time,size\n0.5,100\n0.75,1500\n1.5,40\n1.625,700\n"
ROWS = CLEAN.removeprefix("time,size\n")
EVENTS = [[0.25, 1500], [0.75, 40], [0.125, 700]]


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    "no header": ROWS,
    "no last newline": CLEAN.strip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": "Zeit (µs);size\n500000;100\n750000;1500\n1500000;40\n1625000;700\n".encode("cp1252"),
    "cyrillic title": ("Трафик на входе сервера за понедельник\n" + CLEAN).encode("cp1251"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
    "decimal commas in spaces": ROWS.replace(",", " ").replace(".", ","),
    "quoted thousands": CLEAN.replace("1500", '"1,500"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "  time (s)   size\n" + ROWS.replace(",", " \t  ").replace("\n", " \n  "),
    "padded": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.upper(),
    "title": "Capture of Monday\nRows,4\n\n" + CLEAN,
    "padded title and no header": "Capture of Monday,\n,\n" + ROWS,
    "excel's separator line": "sep=,\n" + CLEAN,
    "header in a comment": "Report,\n# made today\n# Format: time, size\n" + ROWS,
    "units row": "time,size\nms,bytes\n500,100\n750,1500\n1500,40\n1625,700\n",
    "rule": "time,size\n-,-\n" + ROWS,
    "blank rows and comments": CLEAN.replace("1500\n", '1500\n\n,\n# a "remark\n'),
    "repeated header": CLEAN.replace("1500\n", "1500\ntime,size\n"),
    "index": ",time,size\n0,0.5,100\n1,0.75,1500\n2,1.5,40\n3,1.625,700\n",
    "index and no header": "1 0.5 100\n2 0.75 1500\n3 1.5 40\n4 1.625 700\n",
    "newest first": "time,size\n" + "".join(reversed(ROWS.splitlines(keepends=True))),
    "gaps": "size,IAT_ms\n1500,250\n40,750\n700,125\n",
    "gaps to the next": "timetonextframeseconds,burstsizebytes\n0.25,100\n0.75,1500\n0.125,40\n0,700\n",
    "wireshark": '"No.","Time","Source","Protocol","Length","Info"\n"3","0.5","10.0.0.1","UDP","100","a, b"\n'
    '"7","0.75","10.0.0.2","TCP","1500","say ""hi"""\n"8","1.5","10.0.0.1","UDP","40","two\nlines"\n'
    '"12","1.625","10.0.0.1","UDP","700","53 → 80"\n',
    "tshark fields": "frame.time_relative\tframe.time_delta\tframe.len\n0.5\t0\t100\n0.75\t0.25\t1500\n"
    "1.5\t0.75\t40\n1.625\t0.125\t700\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zip with by-products": zipped(**{"README": "hello", "a/t.gz": gzip.compress(CLEAN.encode()), "__MACOSX/t": ""}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(read, form):
    trace = read(SAME[form])
    assert trace.channels == ("gap", "size")
    assert trace.values.tolist() == EVENTS


@pytest.mark.parametrize("form", ["clean", "wireshark", "blank rows and comments"])
def test_chunk_borders_change_nothing(read, monkeypatch, form):
    header, rows = SAME[form].split("\n", 1)
    content = header.replace("ime", "ime_gap") + "\n" + rows * 40
    whole = read(content, columns=[], size=5 if form == "wireshark" else 2)
    assert len(whole) == 160
    for characters in range(400, 440, 3):
        monkeypatch.setattr(text, "CHUNK_CHARACTERS", characters)
        assert np.array_equal(read(content, columns=[], size=5 if form == "wireshark" else 2).values, whole.values)


def test_notes_say_what_was_understood(read):
    notes = "\n".join(read("Title\n#c\nNo.;Time (ms);Bytes\n1;0,5;1\n\n2;1,5;7\n").notes)
    for part in (
        "semicolons",
        "decimal commas",
        "1 title line, 1 comment line, 1 blank line",
        "in ms",
        "'No.': an index",
    ):
        assert part in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,size\n", "no rows"),
        ("time,size\n0.5,1\n", "1 usable row"),
        (CLEAN.replace("1500", "nan"), "'size' holds nan at line 3"),
        (CLEAN.replace("700", "NaN"), "'size' holds nan at line 5"),
        (CLEAN.replace("1500", ""), "'size' has no value at line 3"),
        (CLEAN.replace("1500", "15x"), "'size' holds '15x' at line 3"),
        (CLEAN.replace("1500", "-3"), "holds -3.0 at line 3"),
        (CLEAN.replace("0.5,", "#DIV/0!,"), "'#DIV/0!' at line 2"),
        (ROWS.replace("100", "oops"), "column 2 holds 'oops' at line 1"),
        (CLEAN.replace("1500", "1,500"), "line 3 has more than the 2 values"),
        (CLEAN.replace("1500", '"1500'), "quotation mark"),
        ("time;size\n1;1.500\n2;40\n", "decimal="),
        ("100\n1500\n40\n700\n", "gap=1 .* size=1"),
        ("0.5 100 700\n0.75 1500 90\n1.5 40 200\n", "size=2"),
        ("0.5 0.6 7\n0.75 0.8 9\n1.5 1.7 2\n", "time="),
        ("just words\nand more words\n", "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "no format that jtraffic reads"),
        (gzip.compress(CLEAN.encode())[:-12], "cut off"),
        (zipped(a=CLEAN, b=CLEAN), "member="),
        (zipped(a=CLEAN)[:-30], "damaged"),
        (zipped(**{"[Content_Types].xml": ""}), "save the sheet as CSV"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(jt.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "when"}, "one of 'time', 'size'"),
        ({"size": 0}, "from 1 to 2"),
        ({"time": 1, "gap": 2}, "only one"),
        ({"time": 1, "size": "time"}, "different columns"),
        ({"time_unit": "weeks"}, "time_unit"),
        ({"time_zone": "Mars"}, "time_zone="),
        ({"encoding": "rot13"}, "encoding="),
        ({"interval": float("nan")}, "interval"),
        ({"port": 80}, "capture"),
        ({"stream": 1}, "stream="),
        ({"member": "a"}, "member="),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(jt.InputError, match=message):
        read(CLEAN, **options)


def test_flags_settle_what_is_ambiguous(read):
    assert read("100\n1500\n40\n", size=1, interval=0.5).values.tolist() == [[0.5, 100], [0.5, 1500], [0.5, 40]]
    assert read("100\n1500\n40\n", gap="1", time_unit="ms")["gap"].tolist() == [0.1, 1.5, 0.04]
    assert read("time;size\n1;1.500\n2;1.500\n", decimal=",", time_unit="s")["size"].tolist() == [1500]
    assert read(zipped(a="x", b=CLEAN), member="b").values.tolist() == EVENTS
    assert read(CLEAN.replace("1500", "?"), skip_bad_rows=True).values.tolist() == [[1, 40], [0.125, 700]]


def test_guesses_warn(read):
    with pytest.warns(UserWarning, match="gap=1 confirms"):
        assert read("0.25,1500\n0.75,40\n0.125,700\n").values.tolist() == EVENTS
    with pytest.warns(UserWarning, match="time_unit"):
        assert read("time,size\n10,1\n30,2\n")["gap"].tolist() == [20]
    with pytest.warns(UserWarning, match="footer"):
        assert read(CLEAN + "Total,2340\n").values.tolist() == EVENTS
    with pytest.warns(UserWarning, match="clock was reset"):
        read(CLEAN + ROWS)


@pytest.mark.parametrize("content", ["gap\n0,25\n0,5\n1,5\n", "0,25\n0,50\n0,05\n"])
def test_one_column_of_decimal_commas(read, content):
    assert read(content)["gap"].tolist()[:2] == [0.25, 0.5]


def test_choosing_columns(read):
    content = "t,in,out,response_time\n0.5,1,5,0.3\n1.5,8,6,0.1\n2.5,3,2,0.2\n"
    assert read(content).channels == ("gap", "in", "out", "response_time")
    assert read(content, size="OUT", columns="in").channels == ("gap", "in", "size")
    assert read("gap,size,work\n1,2,3\n1,5,6\n", size="work").channels == ("gap", "size_column", "size")


def test_columns_may_be_named_by_their_channel(read):
    assert read("t,bytes,ttl\n0.5,1,5\n1.5,8,6\n", columns="gap,size").values.tolist() == [[1, 8]]


def test_values_that_happen_to_be_consecutive_are_no_index(read):
    assert read("gap,tokens\n0.1,1\n0.2,3\n0.4,2\n").channels == ("gap", "tokens")


def test_text_is_a_channel_when_it_cycles_or_is_asked_for(read):
    rows = "".join(f"0.5,{kind},{size}\n" for size, kind in enumerate(["key", "delta", "delta"] * 20, 100))
    trace = read("gap,kind,size\n" + rows)
    assert trace.labels == {"kind": ("delta", "key")}
    assert trace["kind"][:4].tolist() == [1, 0, 0, 1]
    shuffled = "gap,kind,size\n" + "".join(np.random.default_rng(0).permutation(rows.splitlines(keepends=True)))
    assert read(shuffled).channels == ("gap", "size")
    assert read(shuffled, group="kind").channels == ("gap", "kind", "size")


def test_mahimahi(read):
    assert read("1\n1\n4\n10\n").values.tolist() == [[0, 1500], [0.003, 1500], [0.006, 1500]]
    assert read("1\n1\n4\n10\n", time=1, time_unit="s").values.tolist() == [[0], [3], [6]]


def test_an_open_file_is_read_and_left_open():
    for file in (io.BytesIO(CLEAN.encode()), io.StringIO(CLEAN)):
        assert jt.read_trace(file).values.tolist() == EVENTS
        assert not file.closed


def test_standard_input_is_read_without_jax():
    script = "import sys, jtraffic as jt; print(jt.read_trace('-').values.tolist(), 'jax' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], input=SAME["gzip"], capture_output=True, check=True)
    assert run.stdout.decode().strip() == "[[0.25, 1500.0], [0.75, 40.0], [0.125, 700.0]] False"


@pytest.mark.parametrize(
    "days", ["14 Mar 2026|15 Mar 2026", "3/14/26|3/15/26", "46095|46096", "2026-03-14 00:00:00|2026-03-15 00:00:00"]
)
def test_the_days_of_a_wide_table_stay_apart_however_they_are_written(read, days):
    rows = "".join(day + f",{load}" * 24 + "\n" for day, load in zip(days.split("|"), (5, 7), strict=True))
    trace = read(f"date,{','.join(map(str, range(24)))}\n{rows}")
    assert trace["count"].tolist() == [5] * 23 + [7] * 24
    assert trace.start == 1_773_446_400  # 14 March 2026


def test_rows_of_days_refuse_the_hours_of_a_week():
    week = "date," + ",".join(map(str, range(168))) + "\n2024-03-04" + ",5" * 168 + "\n"
    with pytest.raises(jt.InputError, match="168 columns are no usual parts of one"):
        jt.read_trace(io.StringIO(week))
