"""Train a small network to forecast traffic, on batches that never repeat and never leave the device.

The generator is stepped inside the same `lax.scan` as the optimiser. Its state is saved beside the network's, so
with --checkpoint a second run carries on exactly where the first stopped.
"""

import argparse
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax

import jtraffic as jt

HISTORY, BATCH, STEPS = 31, 256, 100


def main(arguments: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="a model file or a ready model, whose first channel is forecast")
    parser.add_argument("--rounds", type=int, default=10, help=f"of {STEPS} steps each")
    parser.add_argument("--checkpoint", type=Path)
    options = parser.parse_args(arguments)
    model = jt.load(options.model) if options.model else jt.tarma(ar=[0.95], ma=[-0.6], polynomial=[1.0, 0.5, 0.1])
    mean, deviation = model.mean()[0], model.variance()[0] ** 0.5
    batches = jt.stream(model, jax.random.key(0), streams=BATCH, block=HISTORY + 1)
    network, layout = eqx.partition(eqx.nn.MLP(HISTORY, "scalar", 32, 1, key=jax.random.key(1)), eqx.is_array)
    optimiser = optax.adam(3e-3)

    def error(network: Any, window: jax.Array) -> jax.Array:
        return jnp.mean((jax.vmap(eqx.combine(network, layout))(window[:, :-1]) - window[:, -1]) ** 2)

    def step(carry: Any, _: None) -> tuple[Any, dict[str, jax.Array]]:
        network, moments, state = carry
        state, block = batches.step(state)
        window = (block[..., 0] - mean) / deviation
        loss, slope = jax.value_and_grad(error)(network, window)
        update, moments = optimiser.update(slope, moments)
        rivals = {"mean": jnp.mean(window[:, -1] ** 2), "last value": jnp.mean((window[:, -1] - window[:, -2]) ** 2)}
        return (optax.apply_updates(network, update), moments, state), {"network": loss, **rivals}

    train = jax.jit(lambda carry: lax.scan(step, carry, length=STEPS))
    carry = network, optimiser.init(network), batches.state
    if options.checkpoint and options.checkpoint.exists():
        carry = eqx.tree_deserialise_leaves(options.checkpoint, carry)
    scores: dict[str, float] = {}
    print("mean squared error on unseen batches, as a share of the variance")
    for _ in range(options.rounds):
        carry, errors = train(carry)
        scores = {name: float(values.mean()) for name, values in errors.items()}
        print("   ".join(f"{name} {score:.3f}" for name, score in scores.items()))
    if options.checkpoint:
        with options.checkpoint.open("wb") as file:
            eqx.tree_serialise_leaves(file, carry)
    return scores


if __name__ == "__main__":
    main()
