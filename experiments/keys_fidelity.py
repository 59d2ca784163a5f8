"""Do gaps and sizes keep their fidelity when a model has keys?

Each trace is fitted with and without its keys, and 64 streams of each fit are compared with it as in fidelity.py.

    python experiments/keys_fidelity.py TRACE... [--object COLUMN] [--address COLUMN] [--session COLUMN]
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from fidelity import MEASURES, STREAMS, print_table, shown

import jtraffic as jt
from jtraffic.evaluation.assessment import judge


def figures(trace: jt.Trace, streams: np.ndarray) -> list[str]:
    found = judge(trace, [np.float32(streams)], trace.labels, allow_for_chance=False)
    return [*map(shown, MEASURES, (*found.queue_errors, found.law_error, found.rank_error, found.detection))]


def row(path: Path, keys: dict[str, str]) -> list[str]:
    trace, key = jt.read_trace(path, **keys), jax.random.key(0)
    plain, size = jt.Trace(trace.channels, trace.values, trace.labels), {"streams": STREAMS, "length": len(trace)}
    without, keyed = jt.generate(jt.fit(plain), key, **size), jt.generate_keyed(jt.fit(trace), key, **size)
    both = figures(plain, np.asarray(without)), figures(plain, np.stack([keyed[name] for name in plain.channels], -1))
    return [path.name, *map(", ".join, zip(*both, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traces", nargs="+", type=Path)
    for role in ("object", "address", "session"):
        parser.add_argument(f"--{role}", metavar="COLUMN")
    keys = vars(parser.parse_args())
    paths = keys.pop("traces")
    print_table(["without keys, with", *MEASURES.values()], [row(path, keys) for path in paths])


if __name__ == "__main__":
    main()
