"""What stepping by time costs, over the bulk generation of as many events, in processor time.

1,024 environments take 200 steps in one `lax.scan`. With resets, each row starts afresh with a chance of 1 in 100 at
each step, by a select between its state and a new one. Each figure is the least of three runs.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jtraffic as jt

ROWS, STEPS, EPISODE = 1024, 200, 100


def processor_seconds(job: Callable[[], Any]) -> float:
    jax.block_until_ready(job())
    times = []
    for _ in range(3):
        began = time.process_time()
        jax.block_until_ready(job())
        times.append(time.process_time() - began)
    return min(times)


@jax.jit(static_argnames=("resets", "rows", "steps"))
def events_stepped(env: Any, key: jax.Array, *, resets: bool, rows: int = ROWS, steps: int = STEPS) -> jax.Array:
    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        state, load = env.step(state)
        if resets:
            done = jax.random.uniform(jax.random.fold_in(key, 1)) < 1 / EPISODE
            state = jax.tree.map(lambda new, old: jnp.where(done, new, old), env.reset(key), state)
        return state, load

    keys = jax.random.split(key, (steps + 1, rows))
    return jax.lax.scan(jax.vmap(step), jax.vmap(env.reset)(keys[0]), keys[1:])[1].sum(axis=(0, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a file that `jtraffic fit` wrote, or a ready model")
    parser.add_argument("--events", type=float, nargs="+", default=[3, 30], help="in a slot, on average")
    options = parser.parse_args()
    model, key = jt.load(options.model), jax.random.key(0)
    bulk = processor_seconds(lambda: jt.generate(model, key, streams=ROWS, length=4096)) / (ROWS * 4096)
    print("| events in a slot | without resets | with resets |\n|---|---|---|")
    for events in options.events:
        env = jt.environment(jt.scale(model, rate=events * float(model.mean()[model.channels.index("gap")])), 1.0)
        ratios = [
            processor_seconds(lambda env=env, resets=resets: events_stepped(env, key, resets=resets))
            / (bulk * float(events_stepped(env, key, resets=resets)[0]))
            for resets in (False, True)
        ]
        print(f"| {events:g} | {ratios[0]:.1f} | {ratios[1]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
