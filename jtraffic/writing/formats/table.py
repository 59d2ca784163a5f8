"""The formats. Each name is a module of this package, which is imported when it is used."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from jtraffic.errors import InputError


class Format(NamedTuple):
    """A format's name is also an extension of it.

    A format of all streams has `write(file, request, scratch)`, and the others `write(file, batches, settings)` for
    each stream. One that is a script with data also has `script(data_name)` and `DATA_SUFFIX`, and writes the data.
    """

    extensions: tuple[str, ...] = ()
    all_streams: bool = False
    sample_bytes: int = 0  # the fewest that a sample can take, where that is known
    compressible: bool = True
    tokens: bool = False  # whether it holds requests to a language model
    hashes: bool = False  # and the hashes of their blocks
    names: bool = False  # whether it has a place for the names of objects
    module: str | None = None  # where it is not the format's name


FORMATS = {
    "csv": Format(all_streams=True, sample_bytes=2, names=True),
    "parquet": Format(("pq",), all_streams=True, compressible=False, names=True),
    "npz": Format(all_streams=True, sample_bytes=4, compressible=False),
    "pcap": Format(),
    "mahimahi": Format(("up", "down")),
    "mgen": Format(("mgn",)),
    "ns3": Format(),
    "omnet": Format(("gaps",)),
    "mooncake": Format(("jsonl",), tokens=True, hashes=True),
    "guidellm": Format(tokens=True, hashes=True),
    "aiperf": Format(tokens=True, hashes=True),
    "azure": Format(tokens=True),
    "vidur": Format(tokens=True),
    "fio": Format(("iolog",)),
    "k6": Format(("js",), compressible=False, names=True, module="web.k6"),
    "access-log": Format(("log",), names=True, module="web.access_log"),
}


def module_of(name: str) -> ModuleType:
    return import_module(f"jtraffic.writing.formats.{FORMATS[name].module or name}")


_EXTENSIONS = {extension: name for name, format in FORMATS.items() for extension in (name, *format.extensions)}
PLACEHOLDER = "{stream}"


def is_packed(path: Path) -> bool:
    return path.suffix.casefold() == ".gz"


def format_of(path: Path, told: str | None) -> str:
    known = ", ".join(FORMATS)
    if str(path) == "-" or not path.name:
        raise InputError(f"the output is {str(path)!r}; name a file, such as streams.npz")
    extension = Path(path.stem if is_packed(path) else path.name).suffix[1:]
    format = _EXTENSIONS.get((extension if told is None else told).casefold())
    if format is None and told is not None:
        raise InputError(f"the format {told!r} is unknown; choose one of {known} (csv serves Locust)")
    if format is None:
        raise InputError(f"the name {path.name!r} gives no format; use an extension or --format: {known}")
    if is_packed(path) and not FORMATS[format].compressible:
        raise InputError(f"tools cannot open {format} inside gzip; drop the .gz from {path.name!r}")
    if FORMATS[format].all_streams and PLACEHOLDER in path.name:
        raise InputError(f"{format} holds all streams in one file; drop {PLACEHOLDER} from its name")
    return format
