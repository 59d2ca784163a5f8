"""Video: the packets or frames that ffprobe lists, in its compact, JSON, default and CSV forms, and EvalVid's."""

import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from jtraffic.errors import require
from jtraffic.reading.options import Options
from jtraffic.reading.table import RawTable, Schema, check_length, log_schema
from jtraffic.reading.text.decoding import Text
from jtraffic.reading.text.delimited import read_delimited
from jtraffic.reading.text.json_document import at, items, read_document, to_table
from jtraffic.reading.text.lines import filled_lines

_TICKS = ["pts", "pkt_pts", "best_effort_timestamp", "dts", "pkt_dts"]
_SECONDS = [f"{name}_time" for name in _TICKS]
_DURATIONS = ["duration_time", "pkt_duration_time"]
_STREAM = ["stream_index", "codec_type", "media_type"]
_COLUMNS = [*_SECONDS, *_TICKS, *_DURATIONS, *_STREAM, "size", "pkt_size", "pict_type", "flags", "key_frame"]
_JSON = r'\s*\{\s*"(packets|frames|packets_and_frames)"\s*:\s*\['
_TELLING = "|".join([*_SECONDS, *_TICKS, "pkt_size", "pict_type"])
_COMPACT = rf"((packet|frame)\|)?(\w+=[^|]*\|)*({_TELLING})=|packet\|\w+="
_CSV = r"(packet|frame),((video|audio),)?(-?\d|N/A)|[\d.,]+[IPB],(H\.26\[45\]|side_data)"
_Records = dict[str, list[dict[str, Any]]]
_EVALVID_ROW = r"\d{1,9}\s+[HIPBS]\s+(\d{1,9})\s+(\d{1,9})\s+\d+[.,]\d+"


def is_ffprobe(head: str) -> bool:
    lines = filled_lines(head)
    listed = 2 * sum(bool(re.match(_COMPACT, line)) for line in lines) > len(lines)
    keyed = [line.partition("=")[0] for line in lines if re.fullmatch(r"[\w:]+=[^|=]*", line)]
    listed |= len(keyed) == len(lines) and bool({*keyed} & {*_SECONDS, *_TICKS} and {*keyed} & {"size", "pkt_size"})
    listed |= bool(lines and re.match(_CSV, lines[0]))
    return listed or bool(re.match(_JSON, head) or re.search(r"(?m)^\[(PACKET|FRAME)\]$", head))


def read_ffprobe(text: Text, options: Options) -> RawTable:
    if re.match(_CSV, "".join(filled_lines(text.opening[:10_000], 1))):
        return _read_csv(text, options)
    sections = _from_json(text) if re.match(_JSON, text.opening) else _from_lines(text)
    rows = sections["frame"] or sections["packet"]
    require(rows, "ffprobe's output lists no packets or frames; run it with -show_packets")
    present = set().union(*rows)
    table = to_table({name: [row.get(name) for row in rows] for name in _COLUMNS if name in present}, options)
    return _described(table, sections["stream"], options)


def _from_json(chunks: Iterator[str]) -> _Records:
    lists = {"packet": "packets", "frame": "frames", "stream": "streams", "both": "packets_and_frames"}
    document = read_document(chunks, {*_COLUMNS, *lists.values(), "type", "index", "time_base"})
    found = {kind: items(at(document, key)) for kind, key in lists.items()}
    found["frame"] += [row for row in found["both"] if at(row, "type") == "frame"]
    return {kind: [row for row in rows if isinstance(row, dict)] for kind, rows in found.items()}


def _from_lines(chunks: Iterator[str]) -> _Records:
    """`packet|size=5|flags=K_` on one line, or `[PACKET]` and then a line for each key.

    With `noprint_wrappers` there are only the keys, and a record ends where one of them comes again.
    """
    sections: _Records = {"packet": [], "frame": [], "stream": []}
    pairs = re.compile(rf"(?:^|\|)({'|'.join([*_COLUMNS, 'index', 'time_base'])})=([^|]*)")
    block: dict[str, Any] | None = None
    for chunk in chunks:
        for line in map(str.strip, chunk.split("\n")):
            if line in ("[PACKET]", "[FRAME]", "[STREAM]", "[FORMAT]"):
                sections.get(line[1:-1].lower(), []).append(block := {})
            elif found := dict(reversed(pairs.findall(line))):
                kind = line.partition("|")[0]
                if block is not None:
                    block |= found | block
                elif "|" not in line and "time_base" not in found:
                    frames = sections["frame"]
                    if not frames or found.keys() & frames[-1].keys():
                        frames.append({})
                    frames[-1] |= found
                else:
                    unlabelled = "stream" if "time_base" in found else "frame"
                    sections.get(unlabelled if "=" in kind else kind, []).append(found)
        check_length(sum(map(len, sections.values())))
    return sections


def _read_csv(chunks: Iterator[str], options: Options) -> RawTable:
    """It has no keys, so only a whole listing of packets is known. Side data makes some rows longer."""
    plain = (re.sub(r"(?m),(side_data|H\.26\[45\] ).*$", "", chunk) for chunk in chunks)
    names = ["section", "codec_type", "stream_index", "pts", "pts_time", "dts", "dts_time", "duration", "duration_time"]
    names += ["size", "pos", "flags"]

    def name(layout: Any) -> list[str] | None:
        listing = layout.width == len(names) and all(row[0] == "packet" for row in layout.sample)
        return names if listing and not options.by_position else None

    table = read_delimited(plain, options, name)
    return _described(table, [], options) if table.frame.columns == names else table


def _keep_one_stream(table: RawTable) -> None:
    """The first video stream, since sound between the frames would hide their pace."""
    kind, name = table.first_of(*_STREAM[1:]), table.first_of(*_STREAM)
    if name is None or table.frame[name].n_unique() == 1:
        return
    video = table.frame[name].filter(table.frame[kind].cast(pl.String) == "video") if kind else table.frame[name]
    chosen = (video if video.count() else table.frame[name]).drop_nulls()[0]
    table.keep(table.frame[name] == chosen)
    shown = f"{chosen:.0f}" if isinstance(chosen, float) else chosen
    table.notes.append(f"there are several streams; read --where '{name}={shown}', and another --where picks others")


def _described(table: RawTable, streams: list[dict[str, Any]], options: Options) -> RawTable:
    def fullest(names: list[str]) -> str | None:
        counts = {c.name: c.count() for c in table.frame if c.name in names and c.dtype.is_numeric()}
        most = max([table.frame.height / 2, *counts.values()])
        return next((name for name in names if counts.get(name, 0) > 0.9 * most), None)

    if not any(map(options.mentions, _STREAM)):
        _keep_one_stream(table)
    table.schema = schema = log_schema(size=fullest(["size", "pkt_size"]), unit="s", tick=1e-6)
    if table.first_of("pict_type") and 2 * table.frame["pict_type"].null_count() < table.frame.height:
        schema.group = "pict_type"
    elif table.first_of("flags") and (key := table.frame["flags"].cast(pl.String).str.starts_with("K")).n_unique() == 2:
        table.frame = table.frame.with_columns(type=pl.when(key).then(pl.lit("I")).otherwise(pl.lit("other")))
        schema.group = "type"
    if time := fullest(_SECONDS):
        schema.time = time
    elif time := fullest(_TICKS):
        index = table.frame["stream_index"][0] if table.first_of("stream_index") else None
        own = [stream for stream in streams if isinstance(index, float) and str(stream.get("index")) == f"{index:.0f}"]
        bases = {str(stream.get("time_base")) for stream in own or streams}
        known = len(bases) == 1 and re.fullmatch(r"[1-9][0-9]{0,11}/[1-9][0-9]{0,11}", min(bases))
        schema.time, schema.unit = time, min(bases) if known else None
    else:  # a bare stream has no stamps
        schema.time, schema.clock_kind = fullest(_DURATIONS), "gap_to_next"
    return table


def is_evalvid(head: str) -> bool:
    rows = [re.fullmatch(_EVALVID_ROW, line) for line in filled_lines(head)]
    frames = sum(row is not None and int(row[2]) <= int(row[1]) // 50 + 2 for row in rows)
    return bool(rows and rows[0]) and frames >= 0.8 * len(rows)


def read_evalvid(chunks: Iterator[str], options: Options) -> RawTable:
    """As its mp4trace writes them. The time is that of sending, in seconds."""
    names = ["frame", "type", "bytes", "packets", "time"]
    table = read_delimited(chunks, options, lambda layout: (names + [""] * layout.width)[: layout.width])
    table.schema = Schema(time="time", unit="s", size=table.first_of("bytes"), group="type")
    return table
