"""The traces on which the fits are judged, each as gaps, sizes and any labels. docs/evidence/traces.md lists them."""

from functools import cache

import numpy as np
from papers.public_traces import read

import jtraffic as jt

_CORPUS = (
    "batch-jobs disk-search disk-vm highway-video lte-down mentions remote-desktop server-bytes umts-up voice-call "
    "web-site"
)
_MORE = (
    "att-lte azure-code chat dec-udp elb gpu-jobs images kakaotalk live-game livemaps llm-synthetic nasa-web tpcc "
    "twiki vnc vr-minecraft"
)
_DATED = "bakery bikes isp-atlantic mail nyc-taxi shop-api tweets-amzn"

FIRST = {
    "bellcore": "bellcore-aug89-100k.TL",
    "movie": "h264-movie.data",
    "azure": "azure-llm-conv.csv",
    "mooncake": "mooncake-conversation.jsonl",
    "vr": "vr-20mbps-60fps.csv",
} | {name: f"../corpus/{name}.csv.gz" for name in _CORPUS.split()}
SECOND = {name: f"../corpus/more/{name}.csv.gz" for name in _MORE.split()}
FRESH = {name: f"../calendar/{name}.csv.gz" for name in _DATED.split()} | {
    "blog": "../journeys/blog.csv.gz",
    "meeting": "../keyed/meeting.pcap.gz",
}
"""No design and no setting was chosen on these, and none may be."""


@cache
def load(name: str) -> jt.Trace:
    trace = read((FIRST | SECOND | FRESH)[name])
    labels = {} if name in FRESH else trace.labels
    kept = [channel for channel in trace.channels if channel in ("gap", trace.work, *labels)]
    channels = tuple("size" if channel == trace.work else channel for channel in kept)
    return jt.Trace(channels, np.column_stack([trace[channel] for channel in kept]), labels)
