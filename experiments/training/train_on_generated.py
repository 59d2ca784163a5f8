"""Does a forecaster that was trained on generated streams work on real traffic?

A small network forecasts the load of the next 32 events from the gaps and sizes before them. It trains on one of
several sources, all made from a trace's first half, and is tested on the second half. The table gives its mean square
error over that of always forecasting the first half's mean: the median of five starts, where lower is better.
"""

import argparse
import warnings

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
AHEAD, WINDOWS = 32, (1, 2, 4, 8, 16, 32, 64, 128, 256)
STREAMS, LENGTH, EXAMPLES = 64, 4096, 2**17
HIDDEN, BATCH, STEPS, STARTS = 32, 256, 1500, 5


def gaps_and_sizes(name: str) -> jt.Trace:
    trace = read(TRACES[name])
    return jt.Trace(("gap", "size"), np.stack([trace["gap"], trace[str(trace.work)]], axis=1))


def examples(streams: np.ndarray) -> np.ndarray:
    """Rows of the logarithms of the mean gap and size over each window, and last that of the coming load.

    Gaps and sizes are in units of their means in the first half. A twentieth of that is added, as gaps can be zero.
    """
    totals = np.cumsum(np.pad(streams, ((0, 0), (1, 0), (0, 0))), axis=1, dtype=float)
    now = np.arange(WINDOWS[-1], streams.shape[1] - AHEAD + 1)
    past = [np.log((totals[:, now] - totals[:, now - window]) / window + 0.05) for window in WINDOWS]
    coming = np.log((totals[:, now + AHEAD] - totals[:, now]) / AHEAD + 0.05)
    return np.concatenate([*past, np.diff(coming)], axis=-1).reshape(-1, 2 * len(WINDOWS) + 1)


def error(network: list[jax.Array], rows: jax.Array) -> jax.Array:
    first, bias, second, direct, offset = network
    forecast = jnp.tanh(rows[:, :-1] @ first + bias) @ second + rows[:, :-1] @ direct + offset
    return jnp.mean((forecast - rows[:, -1]) ** 2)


@jax.jit
def train(rows: jax.Array, key: jax.Array) -> list[jax.Array]:
    inputs = rows.shape[1] - 1
    start = [jax.random.normal(key, (inputs, HIDDEN)) / inputs**0.5, *map(jnp.zeros, (HIDDEN, HIDDEN, inputs, ()))]

    def loss(network: list[jax.Array], key: jax.Array) -> jax.Array:
        return error(network, rows[jax.random.randint(key, (BATCH,), 0, len(rows))])

    return jt.minimise(start, loss, steps=STEPS, rate=0.003)


def sources(half: jt.Trace) -> dict[str, np.ndarray]:
    """Streams of gap and size."""
    model, key, rng = jt.fit(half), jax.random.key(0), np.random.default_rng(0)
    real = half.values

    def varied(key: jax.Array, rate: jax.Array, size: jax.Array) -> jax.Array:
        return jt.generate(jt.scale(model, rate=rate, size=size), key, length=LENGTH)[0]

    factors = np.exp(rng.uniform(-np.log(1.5), np.log(1.5), (2, STREAMS)))
    scaled, shape = jax.vmap(varied)(jax.random.split(key, STREAMS), *factors), (STREAMS, LENGTH)
    return {
        "the first half": real[None],
        "generated": np.asarray(jt.generate(model, key, streams=STREAMS, length=LENGTH)),
        "generated, scaled at random": np.asarray(scaled),
        "Poisson": np.stack([rng.exponential(real[:, 0].mean(), shape), rng.choice(real[:, 1], shape)], -1),
    }


def scores(trace: jt.Trace) -> dict[str, float]:
    middle, rng = len(trace) // 2, np.random.default_rng(1)
    whole = trace.values
    unit = whole[:middle].mean(axis=0)
    seen, unseen = examples(whole[None, :middle] / unit), examples(whole[None, middle:] / unit)
    centre, spread = seen.mean(axis=0), np.maximum(seen.std(axis=0), 0.01)
    test, found = (unseen - centre) / spread, {}
    for name, streams in sources(jt.Trace(trace.channels, whole[:middle])).items():
        rows = rng.choice((examples(streams / unit) - centre) / spread, EXAMPLES)
        errors = [error(train(rows, jax.random.key(start)), test) for start in range(STARTS)]
        found[name] = float(np.median(errors) / np.mean(test[:, -1] ** 2))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("traces", nargs="*", default=list(TRACES), help=f"some of {', '.join(TRACES)}")
    warnings.simplefilter("ignore")
    for index, name in enumerate(parser.parse_args().traces):
        found = scores(gaps_and_sizes(name))
        if not index:
            print(f"| trace | {' | '.join(found)} |\n|{'---|' * (len(found) + 1)}")
        print(f"| {name} | {' | '.join(f'{score:.2f}' for score in found.values())} |", flush=True)


if __name__ == "__main__":
    main()
