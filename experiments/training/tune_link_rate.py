"""Tune a link by differentiating through the generator and the queue.

A link costs 1 for each unit of rate, and --price for each unit of mean delay. Gradient descent finds the cheapest
rate, on fresh traffic at every step. The same gradient, taken with respect to the traffic's own parameter, says what
its burstiness costs.
"""

import argparse

import jax
import jax.numpy as jnp

import jtraffic as jt

STREAMS, LENGTH = 64, 4096


def cost(rate: jax.Array, memory: jax.Array, price: float, key: jax.Array) -> jax.Array:
    """Packets of one unit, with exponential gaps of mean 1 whose Gaussians have the lag-1 correlation `memory`."""
    gaussian = jt.generate(jt.tarma(ar=[memory]), key, streams=STREAMS, length=LENGTH)[..., 0]
    gaps = -jax.scipy.special.log_ndtr(-gaussian)
    return rate + price * jt.stats.fifo_delay(gaps, 1 / rate).mean()


def main(arguments: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory", type=float, default=0.6, help="0 gives Poisson arrivals")
    parser.add_argument("--price", type=float, default=1.0)
    parser.add_argument("--steps", type=int, default=100)
    options = parser.parse_args(arguments)
    slopes = jax.jit(jax.value_and_grad(cost, argnums=(0, 1)))

    # Descent moves the logarithm of the spare rate, so that the link is never slower than its load.
    spare = jnp.zeros(())
    for step in range(options.steps):
        rate = 1 + jnp.exp(spare)
        total, (of_rate, of_memory) = slopes(rate, options.memory, options.price, jax.random.key(step))
        spare -= 0.3 * (1 - step / options.steps) * jnp.clip(of_rate, -1, 1)
        if step % 10 == 0 or step == options.steps - 1:
            print(f"step {step:3}   rate {rate:.3f}   cost {total:.3f}   cost of more memory {of_memory:.3f}")
    return float(1 + jnp.exp(spare))


if __name__ == "__main__":
    main()
