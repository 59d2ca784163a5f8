"""Fit the ready models in jtraffic/data: all of them, or those named as arguments.

A released name must keep its streams, so a file that exists is left alone: give a new fit a new suffix.
"""

import sys
from pathlib import Path

from papers.public_traces import read

import jtraffic as jt

SOURCES = {
    "ethernet-4": ("bellcore-aug89-100k.TL", {}),
    "game-4": ("openarena.csv.gz", {}),
    "video-4": ("h264-movie.data", {}),
    "vr-4": ("vr-20mbps-60fps.csv", {}),
    "llm-4": ("azure-llm-conv.csv", {"size": "ContextTokens"}),
    "llm-batched-4": ("mooncake-conversation.jsonl", {"size": "input_length"}),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SOURCES:
        path = Path(__file__).parents[1] / "jtraffic" / "data" / f"{name}.json"
        if path.exists():
            print(f"{name}: exists", flush=True)
            continue
        file, options = SOURCES[name]
        trace = read(file, **options)
        model = jt.fit(trace)
        jt.save(model, path)
        print(f"{name}: {jt.assess(model, trace).verdict}", flush=True)
