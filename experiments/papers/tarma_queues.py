"""The paper's own fit (degree 5, ARMA(5, 5), mixing at lag 0) in a queue: Bellcore, and two OpenArena players."""

import warnings

import jax
import numpy as np
from public_traces import read

import jtraffic as jt

LOADS = (0.2, 0.5, 0.8)
PAPERS = {"degree": 5, "order": (5, 5), "mixing": "lag0"}


def delays(values: np.ndarray, service: float) -> np.ndarray:
    """The mean and the 99th percentile, where the first channel is the gap and the others add up to the work."""
    delay = jt.stats.fifo_delay(values[..., 0], service * values[..., 1:].sum(axis=-1))
    return np.stack([delay.mean(axis=-1), np.percentile(delay, 99, axis=-1)], axis=-1)


def queue_row(name: str, claim: str, trace: jt.Trace, model: jt.Model) -> None:
    streams = np.asarray(jt.generate(model, jax.random.key(0), streams=64, length=len(trace)))
    services = np.array(LOADS) * trace["gap"].mean() / trace.values[:, 1:].sum(axis=1).mean()
    ratios = (np.median(delays(streams, service), axis=0) / delays(trace.values, service) for service in services)
    print(f"| {name} | {claim} |", *(f"{mean:.2f} / {tail:.2f} |" for mean, tail in ratios), flush=True)


def main() -> None:
    bellcore, recorded = read("bellcore-aug89-100k.TL"), read("openarena-players.csv.gz")
    game = jt.Trace(recorded.channels, np.c_[np.full(len(recorded), 0.04), recorded.values[:, 1:]])  # as in the paper
    players = jt.fit(game, "tarma", **PAPERS)
    print("| delay, model over trace: mean / 99% | published |", *(f"load {load:.0%} |" for load in LOADS))
    print("|---" * 5 + "|")
    queue_row("Bellcore, the paper's method", "congruent", bellcore, jt.fit(bellcore, "tarma", **PAPERS))
    queue_row("Bellcore, tables and pole bank", "not in the paper", bellcore, jt.fit(bellcore, "tarma"))
    queue_row("OpenArena, the paper's method", "very similar, except at 50%", game, players)

    lags = [0, 1, 10, 50, 250]
    print("\n| OpenArena | published | source |", *(f"lag {lag} |" for lag in lags))
    print("|---" * 8 + "|")
    both = {"trace": jt.stats.correlation(game.values, lags[-1])[lags], "model": players.correlation(lags)}
    for name, claim, other in ("player 1's ACF", "close", 1), ("the players' XCF", "fitted at 0, close to 250", 2):
        for source, correlation in both.items():
            print(f"| {name} | {claim} | {source} |", *(f"{value:.3f} |" for value in correlation[:, 1, other]))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the polynomial")
    main()
