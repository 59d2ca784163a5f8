"""Refit the ready models in jtraffic/data: all of them, or those named as arguments."""

import sys
from pathlib import Path

from papers.public_traces import read

import jtraffic as jt

SOURCES = {
    "ethernet": ("bellcore-aug89-100k.TL", {}),
    "game": ("openarena.csv.gz", {}),
    "video": ("h264-movie.data", {}),
    "vr": ("vr-20mbps-60fps.csv", {}),
    "llm": ("azure-llm-conv.csv", {"size": "ContextTokens"}),
    "llm-batched": ("mooncake-conversation.jsonl", {"size": "input_length"}),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SOURCES:
        file, options = SOURCES[name]
        trace = read(file, **options)
        model = jt.fit(trace)
        jt.save(model, Path(__file__).parents[1] / "jtraffic" / "data" / f"{name}.json")
        print(f"{name}: {jt.assess(model, trace).verdict}", flush=True)
