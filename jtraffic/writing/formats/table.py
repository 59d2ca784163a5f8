"""The formats. Each names its functions in this package, which are imported when they are used."""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jtraffic.errors import InputError, require


class Format(NamedTuple):
    """A format's name is also an extension of it.

    One of all streams has `write(file, request, scratch)`, and the others `write(file, batches, settings)` for each
    stream. `replay(path, settings)` gives the commands that play a file.
    A format with a `script(data_name)` is two files, of which `write` makes the one with `DATA_SUFFIX`.
    """

    write: str
    replay: str | None = None
    extensions: tuple[str, ...] = ()
    script: str | None = None
    all_streams: bool = False
    sample_bytes: int = 0  # the fewest that a sample can take, where that is known
    compressible: bool = True
    tokens: bool = False  # whether it holds requests to a language model
    hashes: bool = False  # and the hashes of their blocks
    names: bool = False  # whether it has a place for the names of objects


FORMATS = {
    "csv": Format("frames:write_csv", all_streams=True, sample_bytes=2, names=True),
    "parquet": Format("frames:write_parquet", extensions=("pq",), all_streams=True, compressible=False, names=True),
    "npz": Format("npz:write", all_streams=True, sample_bytes=4, compressible=False),
    "pcap": Format("packets:write_pcap", "packets:replay_pcap"),
    "mahimahi": Format("packets:write_mahimahi", "packets:replay_mahimahi", ("up", "down")),
    "mgen": Format("packets:write_mgen", "packets:replay_mgen", ("mgn",)),
    "ns3": Format("packets:write_ns3"),
    "omnet": Format("packets:write_omnet", extensions=("gaps",)),
    "mooncake": Format("llm:write_mooncake", "llm:replay_mooncake", ("jsonl",), tokens=True, hashes=True),
    "guidellm": Format("llm:write_guidellm", "llm:replay_guidellm", tokens=True, hashes=True),
    "aiperf": Format("aiperf:write", "aiperf:replay", tokens=True, hashes=True),
    "azure": Format("llm:write_azure", "llm:replay_azure", tokens=True),
    "vidur": Format("llm:write_vidur", "llm:replay_vidur", tokens=True),
    "fio": Format("fio:write", "fio:replay", ("iolog",)),
    "k6": Format("web:write_k6", "web:replay_k6", ("js",), script="web:k6_script", compressible=False, names=True),
    "access-log": Format("web:write_access_log", extensions=("log",), names=True),
}
_EXTENSIONS = {extension: name for name, format in FORMATS.items() for extension in (name, *format.extensions)}
PLACEHOLDER, DATA_SUFFIX = "{stream}", ".requests.jsonl"


def function(name: str) -> Callable[..., Any]:
    return pkgutil.resolve_name(f"jtraffic.writing.formats.{name}")


def is_packed(path: Path) -> bool:
    return path.suffix.casefold() == ".gz"


def format_of(path: Path, told: str | None) -> str:
    known = ", ".join(FORMATS)
    require(str(path) != "-" and path.name, f"the output is {str(path)!r}; name a file, such as streams.npz")
    extension = Path(path.stem if is_packed(path) else path.name).suffix[1:]
    format = _EXTENSIONS.get((extension if told is None else told).casefold())
    require(format or told is None, f"the format {told!r} is unknown; choose one of {known} (csv serves Locust)")
    if format is None:
        raise InputError(f"the name {path.name!r} gives no format; use an extension or --format: {known}")
    if is_packed(path) and not FORMATS[format].compressible:
        raise InputError(f"tools cannot open {format} inside gzip; drop the .gz from {path.name!r}")
    if FORMATS[format].all_streams and PLACEHOLDER in path.name:
        raise InputError(f"{format} holds all streams in one file; drop {PLACEHOLDER} from its name")
    return format
