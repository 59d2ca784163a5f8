"""The formats. Each name is a module of this package, which is imported when it is used."""

from importlib import import_module
from types import ModuleType
from typing import NamedTuple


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
    "azure": Format(tokens=True),
    "vidur": Format(tokens=True),
    "fio": Format(("iolog",)),
    "k6": Format(("js",), compressible=False, names=True, module="web.k6"),
    "access-log": Format(("log",), names=True, module="web.access_log"),
}


def module_of(name: str) -> ModuleType:
    return import_module(f"jtraffic.writing.formats.{FORMATS[name].module or name}")
