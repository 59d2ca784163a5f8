"""Does a forecaster that was trained on generated streams work on real traffic that the fit never saw?

A network forecasts the load of the next 128 events from the 512 before them. It has about 90,000 weights, which is
enough to memorise a trace. It trains on one of several sources, all made from a trace's first half, and a ridge
regression on moving averages trains beside it. Each figure is a mean square error over that of always forecasting the
first half's mean, so lower is better, and over 1 is worse than no forecast.
"""

import argparse
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jtraffic as jt
from experiments.papers.public_traces import read

TRACES = {
    "Ethernet": "bellcore-aug89-100k.TL",
    "video": "h264-movie.data",
    "LLM": "azure-llm-conv.csv",
    "LLM, batched": "mooncake-conversation.jsonl",
    "VR": "vr-20mbps-60fps.csv",
    "game": "openarena.csv.gz",
}
AHEAD, WINDOWS, BLOCK = 128, (1, 2, 4, 8, 16, 32, 64, 128, 256, 512), 16
STREAMS, LENGTH, EXAMPLES = 256, 4096, 2**17
HIDDEN, BATCH, STEPS = 256, 128, 2500

Layers = list[tuple[jax.Array, jax.Array]]


class Errors(NamedTuple):
    validation: float  # the network's, on other streams of its own source
    network: float  # on the second half, as is the next
    ridge: float


def gaps_and_sizes(name: str) -> jt.Trace:
    trace = read(TRACES[name])
    return jt.Trace(("gap", "size"), np.stack([trace["gap"], trace[str(trace.work)]], axis=1))


def examples(streams: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows for random moments: the logarithms of the mean gap and size over each window and in each past block, and
    last that of the coming load.

    Gaps and sizes are in units of their means in the first half. A twentieth of that is added, as gaps can be zero.
    """
    totals = np.cumsum(np.pad(streams, ((0, 0), (1, 0), (0, 0))), axis=1, dtype=float)
    row, now = rng.integers(len(streams), size=count), rng.integers(WINDOWS[-1], streams.shape[1] - AHEAD + 1, count)

    def level(start: int, end: int) -> np.ndarray:
        return np.log((totals[row, now + end] - totals[row, now + start]) / (end - start) + 0.05).astype(np.float32)

    blocks = [level(start, start + BLOCK) for start in range(-WINDOWS[-1], 0, BLOCK)]
    return np.hstack([*(level(-window, 0) for window in WINDOWS), *blocks, np.diff(level(0, AHEAD))])


def error(network: Layers, rows: jax.Array) -> jax.Array:
    hidden = rows[:, :-1]
    for weights, bias in network[:-1]:
        hidden = jax.nn.relu(hidden @ weights + bias)
    return jnp.mean((hidden @ network[-1][0] + network[-1][1] - rows[:, -1:]) ** 2)


@jax.jit
def train(rows: jax.Array, key: jax.Array) -> Layers:
    shapes = (rows.shape[1] - 1, HIDDEN), (HIDDEN, HIDDEN), (HIDDEN, 1)
    start = [
        (jax.random.normal(own, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for own, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    ]

    def loss(network: Layers, key: jax.Array) -> jax.Array:
        return error(network, rows[jax.random.randint(key, (BATCH,), 0, len(rows))])

    return jt.minimise(start, loss, steps=STEPS, rate=0.002)


def ridge_error(rows: np.ndarray, test: np.ndarray) -> float:
    seen, unseen = (np.column_stack([np.ones(len(x)), x[:, : 2 * len(WINDOWS)]]) for x in (rows, test))
    weights = np.linalg.solve(
        seen.T @ seen / len(seen) + 0.01 * np.eye(seen.shape[1]), seen.T @ rows[:, -1] / len(seen)
    )
    return float(np.mean((unseen @ weights - test[:, -1]) ** 2))


def sources(half: jt.Trace) -> dict[str, np.ndarray]:
    """Two sets of streams of gap and size from each source, one for training and one for validation."""
    rng, real, shape = np.random.default_rng(0), half.values, (2, STREAMS, LENGTH)

    def generated(family: str) -> np.ndarray:
        streams = jt.generate(jt.fit(half, family), jax.random.key(0), streams=2 * STREAMS, length=LENGTH)
        return np.asarray(streams).reshape(*shape, 2)

    return {
        "default": generated("auto"),
        "replica": generated("replica"),
        "replay": np.stack([real[None]] * 2),
        "Poisson": np.stack([rng.exponential(real[:, 0].mean(), shape), rng.choice(real[:, 1], shape)], -1),
    }


def scores(trace: jt.Trace) -> dict[str, Errors]:
    middle, rng = len(trace) // 2, np.random.default_rng(1)
    first, second = trace.values[:middle], trace.values[middle:]
    unit = first.mean(axis=0)
    seen = examples(first[None] / unit, rng, EXAMPLES // 8)
    centre, spread = seen.mean(axis=0), np.maximum(seen.std(axis=0), 0.01)

    def standardised(streams: np.ndarray, count: int) -> np.ndarray:
        return (examples(streams / unit, rng, count) - centre) / spread

    test, found = standardised(second[None], EXAMPLES // 8), {}
    for name, (training, others) in sources(jt.Trace(trace.channels, first)).items():
        rows, validation = standardised(training, EXAMPLES), standardised(others, EXAMPLES // 8)
        network, blind = train(rows, jax.random.key(0)), np.mean(test[:, -1] ** 2)
        own = error(network, validation) / np.mean(validation[:, -1] ** 2)
        found[name] = Errors(float(own), float(error(network, test) / blind), ridge_error(rows, test) / blind)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traces", nargs="*", default=list(TRACES), help=f"some of {', '.join(TRACES)}")
    warnings.simplefilter("ignore")
    print("Each cell: the network in validation → the network on the second half (the ridge regression there)")
    for index, name in enumerate(parser.parse_args().traces):
        found = scores(gaps_and_sizes(name))
        if not index:
            print(f"| trace | {' | '.join(found)} |\n|{'---|' * (len(found) + 1)}")
        cells = ("{:.2f} → {:.2f} ({:.2f})".format(*errors) for errors in found.values())
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
