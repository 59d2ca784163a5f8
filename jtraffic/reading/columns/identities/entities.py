"""`--object`, `--address` and `--session`: columns of keys, which a trace carries beside its channels."""

from dataclasses import replace

import numpy as np
import polars as pl

from jtraffic.errors import InputError
from jtraffic.messages import counted
from jtraffic.naming import vocabulary
from jtraffic.reading.capture.flows import PROTOCOLS
from jtraffic.reading.columns.roles import Roles, key_columns
from jtraffic.reading.options import DETAILS, FLOW_FIELDS, Options
from jtraffic.reading.table import RawTable, is_whole
from jtraffic.trace import Entities, Trace

_SERVICE_PORTS = 1024  # a port below this is a server's, whichever end spoke first
_LARGEST_ADDRESS = 2**61
_NO_PROTOCOL = 255  # of frames that are not IP
_HINTS = {
    "--session": {"session", "client", "user", "visitor", "conversation", "host", "remote", "ip", "uid"},
    "--address": {"address", "addr", "offset", "lba", "lbn", "sector", "block"},
    "--object": {"object", "obj", "key", "path", "url", "uri", "page", "item", "file", "filename", "resource", "stem"},
}


def claim_columns(table: RawTable, roles: Roles, options: Options) -> list[str]:
    """Keys are no channels. Gives the column of addresses, if there is one, as each row needs an address."""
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


def with_entities(trace: Trace, table: RawTable, good: pl.Series, rows: np.ndarray | slice, options: Options) -> Trace:
    claimed = key_columns(table, options)
    parts = [table.frame[name].filter(good)[rows].rename(role) for role, name in claimed.items()]
    columns = {role: name if table.named else role for role, name in claimed.items()}
    if options.session is not None and "session" not in claimed:
        parts += _flows(table.frame.select(FLOW_FIELDS).filter(good)[rows]).get_columns()
        columns["session"] = "flow"
    for detail, names in DETAILS.items() if options.details else ():
        if name := next((name for name in table.frame.columns if name.casefold() in names), None):
            parts.append(table.frame[name].filter(good)[rows].cast(pl.String).rename(detail))
    if not columns:
        return replace(trace, notes=(*trace.notes, *_hints(table)))
    entities, notes = Entities(pl.DataFrame(parts), columns), []
    for role in columns:
        keys, missing = entities.frame[role].drop_nulls().n_unique(), entities.frame[role].null_count()
        found = f"{counted(keys, 'different value')} of {table.title(claimed[role])}" if role in claimed else ""
        alone = f"; each of {counted(missing, 'row')} with none is taken as a new one" if missing else ""
        notes.append(f"{role}: {found or counted(keys, 'flow') + ', each with both its directions'}{alone}")
    return replace(trace, entities=entities, notes=(*trace.notes, *notes))


def _flows(fields: pl.DataFrame) -> pl.DataFrame:
    """Each packet's flow, with its protocol, service port and hosts, and whether the server sent the packet."""
    ports = {side: pl.col(f"{side}_port").fill_null(0).cast(pl.Int32) for side in ("src", "dst")}
    hosts = {side: pl.col(side).cast(pl.String).fill_null("").hash() for side in ("src", "dst")}
    src, dst = (hosts[side] ^ ports[side].hash(1) for side in ("src", "dst"))
    name = pl.col("protocol").cast(pl.String)
    number = name.replace_strict(PROTOCOLS, default=name.str.to_integer(strict=False), return_dtype=pl.Int64)
    frame = fields.select(
        protocol=number.fill_null(_NO_PROTOCOL).clip(0, _NO_PROTOCOL),
        src=src,
        src_host=hosts["src"],
        dst_host=hosts["dst"],
        low=pl.min_horizontal(src, dst),
        high=pl.max_horizontal(src, dst),
        src_port=ports["src"],
        dst_port=ports["dst"],
    ).with_columns(session=pl.struct("protocol", "low", "high").hash())
    opener, opener_port, other_port = (pl.col(x).first().over("session") for x in ("src", "src_port", "dst_port"))
    server_opened = (opener_port < _SERVICE_PORTS) & (other_port >= _SERVICE_PORTS)
    reply = (pl.col("src") != opener) ^ server_opened
    return frame.select(
        "session",
        "protocol",
        port=pl.when(server_opened).then(opener_port).otherwise(other_port),
        reply=reply,
        client=pl.when(reply).then("dst_host").otherwise("src_host"),
        server=pl.when(reply).then("src_host").otherwise("dst_host"),
    )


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
