"""Columns that say whose an event is, or what it is for.

`--by` makes a channel of clients, flows or directions. The keys of `--object`, `--address` and `--session`, and the
hashes of prompts' blocks, are carried beside a trace's channels. `events` are the table's rows that the trace has.
"""

import numpy as np
import polars as pl

from jtraffic import limits
from jtraffic.errors import InputError, require
from jtraffic.messages import counted
from jtraffic.naming import vocabulary
from jtraffic.reading.capture.flows import PROTOCOLS
from jtraffic.reading.columns.roles import Roles, find_column, key_columns
from jtraffic.reading.options import DETAILS, FLOW_FIELDS, Options
from jtraffic.reading.table import HASHES, RawTable, is_whole
from jtraffic.trace import OTHER, SOURCE, Entities

_SERVICE_PORTS = 1024  # a port below this is a server's, whichever end spoke first
_LARGEST_ADDRESS = 2**61
_NO_PROTOCOL = 255  # of frames that are not IP
_HINTS = {
    "--session": {"session", "client", "user", "visitor", "conversation", "host", "remote", "ip", "uid"},
    "--address": {"address", "addr", "offset", "lba", "lbn", "sector", "block"},
    "--object": {"object", "obj", "key", "path", "url", "uri", "page", "item", "file", "filename", "resource", "stem"},
}


def claim_columns(table: RawTable, roles: Roles, options: Options) -> list[str]:
    """None of these is a channel. Gives the column of addresses, if there is one, as each row needs an address."""
    if options.by is not None and not _is_derived(table, options):
        if (name := find_column(table, options.by, "--by")) in (roles.clock, roles.size):
            raise InputError(f"--by names {table.title(name)}, which is the time or the size; name a column of clients")
        roles.claim(name)
    if table.frame.schema.get(HASHES) == pl.List:
        roles.left_out.pop(HASHES, None)
    claimed = key_columns(table, options)
    for role, name in claimed.items():
        if name in (roles.clock, roles.size, *roles.groups):
            raise InputError(f"--{role} names {table.title(name)}, which is also the time, the size or a --group")
        roles.left_out.pop(name, None)
    if not (name := claimed.get("address", "")):
        return []
    table.frame = table.frame.with_columns(_addresses(table.frame[name], table.title(name)))
    return [name]


def _addresses(column: pl.Series, title: str) -> pl.Series:
    """Whole numbers, written in decimal or as 0x1f."""
    if column.dtype.is_numeric():
        whole = column.cast(pl.Int64, strict=False) if is_whole(column) else column.clear()
    else:
        texts = column.cast(pl.String).str.to_lowercase()
        hexadecimal = texts.str.extract(r"^0x([0-9a-f]+)$").str.to_integer(base=16, strict=False)
        whole = hexadecimal.fill_null(texts.str.to_integer(strict=False))
    if 2 * whole.count() <= column.count() or not whole.drop_nulls().is_between(0, _LARGEST_ADDRESS).all():
        raise InputError(
            f"--address needs whole numbers from 0 to 2^61, such as offsets on a disk, but {title} has other values; "
            "--object and --session take any"
        )
    return whole


def entities(table: RawTable, events: pl.DataFrame, options: Options) -> Entities | None:
    claimed = key_columns(table, options)
    parts = [events[name].rename(role) for role, name in claimed.items()]
    columns = {role: name if table.named else role for role, name in claimed.items()}
    if options.session is not None and "session" not in claimed:
        parts += _flows(events).get_columns()
        columns["session"] = "flow"
    for detail, names in DETAILS.items() if options.details else ():
        if name := next((name for name in events.columns if name.casefold() in names), None):
            parts.append(events[name].cast(pl.String).rename(detail))
    if not columns:
        table.notes += _hints(table)
        return None
    frame = pl.DataFrame(parts)
    for role in columns:
        keys, missing = frame[role].drop_nulls().n_unique(), frame[role].null_count()
        found = f"{counted(keys, 'different value')} of {table.title(claimed[role])}" if role in claimed else ""
        alone = f"; each of {counted(missing, 'row')} with none is taken as a new one" if missing else ""
        table.notes.append(f"{role}: {found or counted(keys, 'flow') + ', each with both its directions'}{alone}")
    return Entities(frame, columns)


def _flows(fields: pl.DataFrame) -> pl.DataFrame:
    """Each packet's flow, with its protocol, service port and hosts, and whether the server sent the packet."""
    ports = {side: pl.col(f"{side}_port").fill_null(0).cast(pl.Int32) for side in ("src", "dst")}
    hosts = {side: pl.col(side).cast(pl.String).fill_null("").hash() for side in ("src", "dst")}
    src, dst = (hosts[side] ^ ports[side].hash(1) for side in ("src", "dst"))
    name = pl.col("protocol").cast(pl.String)
    number = name.replace_strict(PROTOCOLS, default=name.str.to_integer(strict=False), return_dtype=pl.Int64)
    protocol = number.fill_null(_NO_PROTOCOL).clip(0, _NO_PROTOCOL)
    flow = pl.struct(protocol=protocol, low=pl.min_horizontal(src, dst), high=pl.max_horizontal(src, dst)).hash()
    frame = fields.select(*hosts.values(), *ports.values(), sender=src, protocol=protocol, session=flow)
    opener, opener_port, other_port = (pl.col(x).first().over("session") for x in ("sender", "src_port", "dst_port"))
    server_opened = (opener_port < _SERVICE_PORTS) & (other_port >= _SERVICE_PORTS)
    reply = (pl.col("sender") != opener) ^ server_opened
    port = pl.when(server_opened).then(opener_port).otherwise(other_port)
    client, server = pl.when(reply).then("dst").otherwise("src"), pl.when(reply).then("src").otherwise("dst")
    return frame.select("session", "protocol", port=port, reply=reply, client=client, server=server)


def _hints(table: RawTable) -> list[str]:
    """Point out the columns whose names and values look like keys."""
    found: dict[str, str] = {}
    for column in table.frame if table.named else ():
        words, sample = set(vocabulary.words(column.name)), column.head(10_000)
        flag = next((flag for flag, names in _HINTS.items() if words & names), None)
        numeric = column.dtype.is_numeric()
        if flag is None or vocabulary.has_role(column.name) or (numeric and not is_whole(sample)):
            continue
        if table.unusable.get(column.name) == "free text" or (not column.dtype.is_nested() and sample.n_unique() > 8):
            found.setdefault("--session" if flag == "--address" and not numeric else flag, column.name)
    listed = ", ".join(f"{flag} {name!r}" for flag, name in found.items())
    return [f"these look like keys, whose reuse a fit can keep: {listed}"] if found else []


def sources(table: RawTable, events: pl.DataFrame, options: Options) -> tuple[np.ndarray, tuple[str, ...]]:
    """The channel, and its labels in order of their counts. Beyond the limit, the smallest are joined as `other`."""
    if not _is_derived(table, options):
        names = events[find_column(table, options.by or "", "--by")]
    elif str(options.by).casefold() == "flow":
        names = events.select(pl.format("{} {} > {}", "protocol", _end("src"), _end("dst"))).to_series()
    else:
        names = _directions(events)
    texts = names.cast(pl.String).rename("name")
    texts = (texts.str.strip_suffix(".0") if names.dtype.is_float() else texts).replace("", None).fill_null(OTHER)
    tally = texts.value_counts().sort(["count", "name"], descending=[True, False])
    labels = [name for name in tally["name"].head(limits.LABELS) if name != OTHER][: limits.LABELS - 1]
    codes = texts.replace_strict(labels, range(len(labels)), default=len(labels), return_dtype=pl.Int32).to_numpy()
    if (codes == len(labels)).any():
        labels.append(OTHER)
    table.notes.append(f"{SOURCE}: {len(tally):,} by {options.by}, the largest {', '.join(labels[:4])}")
    return codes, tuple(labels)


def _is_derived(table: RawTable, options: Options) -> bool:
    own = str(options.by).casefold() in map(str.casefold, table.frame.columns)
    return options.by_packets and not own and set(FLOW_FIELDS) <= set(table.frame.columns)


def _end(side: str) -> pl.Expr:
    """An address and its port, as --src and --dst take them."""
    address, port = pl.col(side).cast(pl.String), pl.col(f"{side}_port")
    bracketed = pl.when(address.str.contains(":", literal=True)).then("[" + address + "]").otherwise(address)
    return pl.coalesce(bracketed + ":" + port.cast(pl.Int64).cast(pl.String), address)


def _directions(fields: pl.DataFrame) -> pl.Series:
    """From and to the busiest host. Where that mostly talks to itself, as on loopback, its busiest port."""
    ends = fields.select(pl.col("src", "dst").cast(pl.String))
    if 2 * (ends["src"] == ends["dst"]).sum() > len(ends):
        ends = fields.select(src=_end("src"), dst=_end("dst"))
    seen = pl.concat([ends["src"], ends["dst"]]).drop_nulls()
    require(len(seen), "--by direction needs addresses, but the capture has no IP packets")
    host = seen.mode().sort()[0]
    leaving = pl.when(pl.col("src") == host).then(pl.lit(f"from {host}"))
    return ends.select(leaving.when(pl.col("dst") == host).then(pl.lit(f"to {host}"))).to_series()


def prompts(table: RawTable, events: pl.DataFrame) -> pl.DataFrame | None:
    if events.schema.get(HASHES) != pl.List:
        return None
    table.notes.append(f"{HASHES}: no channel, but a fit learns from them how prompts share prefixes")
    session = table.first_of("session_id", "conversation_id")
    return events.select(HASHES, **({"session_id": session} if session else {}))
