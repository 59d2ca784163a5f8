"""Video by frame type: one background process, and a table of sizes for each of I, P and B frames.

The paper's film is MPEG-4 with groups of 12 pictures; the one here is H.264.
"""

import jax
import numpy as np
from public_traces import read

import jtraffic as jt

LOADS = (0.2, 0.5, 0.8)


def main() -> None:
    trace = read("h264-movie.data")
    model, types = jt.fit(trace, "tarma"), trace.labels["type"]
    streams = np.asarray(jt.generate(model, jax.random.key(0), streams=64, length=len(trace)), np.float64)
    kind, size = (trace.channels.index(name) for name in ("type", "size"))

    print("| frames | published | share, trace | share, model | mean bytes, trace | mean bytes, model |")
    print("|---" * 6 + "|")
    for name in "IPB":
        real, made = trace["type"] == types.index(name), streams[..., kind] == types.index(name)
        means = streams[..., size].mean(axis=1, where=made)
        error = means.std(ddof=1) / np.sqrt(len(means))
        sizes = f"{trace['size'][real].mean():,.0f} | {means.mean():,.0f} ± {error:,.0f}"
        print(f"| {name} | a convincing fit | {real.mean():.1%} | {made.mean():.1%} | {sizes} |")

    period = int(np.bincount(np.diff(np.flatnonzero(trace["type"] == types.index("I")))).argmax())
    lags = sorted({1, 2, 3, 4, period // 2, *(n * period + off for n in (1, 10, 100) for off in (0, 1))})
    print(f"\n| ACF of sizes; an I frame in {period} | published |", *(f"lag {lag:,} |" for lag in lags))
    print("|---" * (2 + len(lags)) + "|")
    both = {"trace": jt.stats.correlation(trace.values, lags[-1])[lags], "model": model.correlation(lags)}
    for (source, correlation), claim in zip(both.items(), ("peaks from the interleaving", "the same"), strict=True):
        print(f"| {source} | {claim} |", *(f"{value:z.3f} |" for value in correlation[:, size, size]))

    def delays(sizes: np.ndarray, load: float) -> np.ndarray:
        delay = jt.stats.fifo_delay(trace["gap"], sizes * load * trace["gap"].mean() / trace["size"].mean())
        return np.stack([delay.mean(axis=-1), np.percentile(delay, 99, axis=-1)], axis=-1)

    ratios = (np.median(delays(streams[..., size], load), axis=0) / delays(trace["size"], load) for load in LOADS)
    print("\n| delay, model over trace | published |", *(f"load {load:.0%} |" for load in LOADS))
    print("|---" * 5 + "|")
    print("| mean / 99% | a convincing fit |", *(f"{mean:.2f} / {tail:.2f} |" for mean, tail in ratios))


if __name__ == "__main__":
    main()
