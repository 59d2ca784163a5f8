"""Draw docs/picture.png: the Bellcore trace, a generated stream and Poisson arrivals, and what each does to a queue.

usage: python experiments/readme_picture.py [MODEL]    (the ready model `ethernet-4` unless another is named)
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from papers import public_traces

import jtraffic as jt

SLOT, UTILISATION = 0.5, 0.5
OUTPUT = Path(__file__).resolve().parents[1] / "docs" / "picture.png"


def main(source: str = "ethernet-4") -> None:
    trace, rng = public_traces.read("bellcore-aug89-100k.TL"), np.random.default_rng(0)
    model, gap, size = jt.load(source), trace["gap"], trace["size"]
    stream = jt.Trace(model.channels, jt.generate(model, jax.random.key(0), length=2 * len(trace))[0])
    stream = stream[: int(np.searchsorted(np.cumsum(stream["gap"]), gap.sum()))]  # as long as the trace, in seconds
    poisson = jt.Trace(("gap", "size"), np.stack([rng.exponential(gap.mean(), len(gap)), rng.permutation(size)], 1))
    sources = [
        ("Ethernet trace (Bellcore)", trace, "#000000"),
        ("jtraffic stream", stream, "#0072b2"),
        ("Poisson arrivals", poisson, "#d55e00"),
    ]
    rate = size.sum() / gap.sum() / UTILISATION

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    grid = figure.add_gridspec(3, 2, width_ratios=(3, 2), wspace=0.05)
    rows = [figure.add_subplot(grid[row, 0]) for row in range(3)]
    queue = figure.add_subplot(grid[:, 1], xscale="log", yscale="log")
    shares = np.geomspace(1, 1e-4, 300)
    for axes, (name, events, colour) in zip(rows, sources, strict=True):
        load = jt.stats.to_slots(events, slot=SLOT)["size"] * 8e-6 / SLOT
        axes.stairs(load, SLOT * np.arange(len(load) + 1), fill=True, color=colour)
        axes.text(0.01, 1, name, color=colour, fontweight="bold", va="top", transform=axes.transAxes)
        axes.set(xlim=(0, gap.sum()), ylabel="load (Mb/s)")
        axes.tick_params(labelbottom=axes is rows[-1])
        delays = jt.stats.fifo_delay(events["gap"], events["size"] / rate) * 1e3
        queue.plot(np.quantile(delays, 1 - shares), shares, color=colour, label=name.split(" (")[0])
        print(f"{name}: mean delay {delays.mean():.3g} ms, 99th percentile {np.quantile(delays, 0.99):.3g} ms")
    top = 1.2 * max(axes.get_ylim()[1] for axes in rows)
    for axes in rows:
        axes.set_ylim(0, top)
    rows[-1].set_xlabel("time (s)")
    queue.set(xlabel=f"delay on a link at {UTILISATION:.0%} load (ms)", ylabel="share of packets that take longer")
    queue.xaxis.set_major_formatter("{x:g}")
    queue.legend(frameon=False, loc="lower left", fontsize=9, handlelength=1.2)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(OUTPUT, dpi=140, metadata={"Software": None})
    print(f"wrote {OUTPUT} ({OUTPUT.stat().st_size:,} bytes)")


if __name__ == "__main__":
    main(*sys.argv[1:2])
