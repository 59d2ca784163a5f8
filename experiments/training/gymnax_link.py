"""A gymnax environment whose load comes from a fit: each second, choose the rate of a link.

Capacity has a price, and so has the backlog that it leaves. The script needs `pip install gymnax`, and compares a few
fixed policies on 64 environments at once.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces

import jtraffic as jt

RATES = (0.5, 1.0, 1.5, 2.0, 3.0)  # the actions, as multiples of the mean load


@struct.dataclass
class State(environment.EnvState):
    source: Any
    load: jax.Array
    backlog: jax.Array


@struct.dataclass
class Params(environment.EnvParams):
    price: float = 0.5  # of a unit of capacity, where a unit of backlog costs 1
    max_steps_in_episode: int = 100


class Link(environment.Environment):
    """Loads are in units of the mean. gymnax resets by a select on the state, which takes the source's with it."""

    def __init__(self, model: jt.Model, seconds: float = 1.0) -> None:
        self.source, means = jt.environment(model, seconds), dict(zip(model.channels, model.mean(), strict=True))
        self.unit = float(seconds * means["size"] / means["gap"])

    @property
    def default_params(self) -> Params:
        return Params()

    def reset_env(self, key: jax.Array, params: Params) -> tuple[jax.Array, State]:
        state = State(jnp.int32(0), self.source.reset(key), jnp.float32(0), jnp.float32(0))
        return self.observe(key, state, None, params), state

    def step_env(self, key: jax.Array, state: State, action: jax.Array, params: Params) -> tuple[Any, ...]:
        source, totals = self.source.step(state.source)
        load, rate = totals[self.source.names.index("size")] / self.unit, jnp.array(RATES)[action]
        state = State(state.time + 1, source, load, jnp.maximum(state.backlog + load - rate, 0))
        reward = -params.price * rate - state.backlog
        return self.observe(key, state, action, params), state, reward, jnp.bool_(False), {}

    def observe(self, key: jax.Array, state: State, action: jax.Array | None, params: Params) -> jax.Array:
        return jnp.stack([state.load, state.backlog])

    def action_space(self, params: Params) -> spaces.Discrete:
        return spaces.Discrete(len(RATES))

    def observation_space(self, params: Params) -> spaces.Box:
        return spaces.Box(0, jnp.inf, (2,))


def rollout(link: Link, params: Params, margin: jax.Array, key: jax.Array, steps: int) -> tuple[jax.Array, ...]:
    """Each step's observation, reward and end of episode, at a rate of the margin times the load and backlog."""

    def step(carry: tuple[jax.Array, State], key: jax.Array) -> tuple[Any, Any]:
        action = jnp.argmin(abs(jnp.array(RATES) - margin * carry[0].sum()))
        seen, state, reward, _, is_over, info = link.step(key, carry[1], action, params)
        return (seen, state), (info["final_observation"], reward, is_over)

    keys = jax.random.split(key, steps + 1)
    return jax.lax.scan(step, link.reset(keys[0], params), keys[1:])[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", default="ethernet-4", help="a model with the channels gap and size")
    link, keys = Link(jt.load(parser.parse_args().model)), jax.random.split(jax.random.key(0), 64)
    rewards = jax.jit(jax.vmap(lambda margin, key: rollout(link, Params(), margin, key, 200)[1], (None, 0)))
    for margin in (0.5, 1.0, 2.0, 4.0):
        print(f"margin {margin}: mean reward {rewards(margin, keys).mean():.2f}")


if __name__ == "__main__":
    main()
