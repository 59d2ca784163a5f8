"""Counter-based random numbers: each draw is a pure function of a key, a stream and a position in time.

The bits are Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2,
3"), which is JAX's default algorithm. It is written out here because JAX's CPU lowering is a loop that does not fuse.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, UInt32

from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.fusion import real_and_imaginary, stored

GRANULE = 32
"""Steps that share one counter. Draws agree between calls that start at multiples of it."""

ROUNDS, FEWEST_ROUNDS = 20, 13
"""The standard, and the fewest in which the documentation of Random123 reports no statistical flaw."""

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)] + [0.0]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(7)]

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


@functools.partial(jax.jit, static_argnums=2)
def threefry(key: Words, counter: Words, rounds: int = ROUNDS) -> Words:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for done in range(1, rounds + 1):
        turn = _ROTATIONS[(done - 1) % 8]
        left = left + right
        right = ((right << turn) | (right >> (32 - turn))) ^ left
        if done % 4 == 0:
            left = left + schedule[done // 4 % 3]
            right = right + (schedule[(done // 4 + 1) % 3] + done // 4)
    return left, right


def box_muller(left: UInt32[Array, "..."], right: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """Two normals from 64 bits: 39 for the radius, which reaches 7.4, and 25 for the angle."""
    level, angle = _level_and_angle(left, right)
    return _coordinate(_radius(level), angle, True), _coordinate(_radius(level), angle, False)


class Noise(eqx.Module):
    """The random numbers of one stream from some step on. A stream repeats after 2^40 steps.

    Two calls on the same `Noise` return related numbers: `fork` it for each independent use.
    """

    key: Words
    position: Words  # the step, low word first
    dtype: np.dtype = eqx.field(static=True)
    rounds: int = eqx.field(static=True)  # of Threefry, for the draws of each step

    @classmethod
    def of_stream(
        cls, key: UInt32[Array, " words"], stream: UInt32[Array, ""], dtype: np.dtype, rounds: int = ROUNDS
    ) -> "Noise":
        zero = jnp.zeros_like(stream)
        words = threefry((key[0], key[1]), (stream, zero))
        for extra in range(2, len(key), 2):
            words = threefry(words, (key[extra], key[extra + 1]))
        return cls(words, (zero, zero), dtype, rounds)

    def fork(self, branch: int | UInt32[Array, ""]) -> "Noise":
        """Independent noise at the same position.

        Threefry gives unrelated numbers for any two different keys, so a cheap step will do: the first word counts
        the forks on the way here, and the second hashes their branches.
        """
        key = self.key[0] + _GOLDEN, (self.key[1] + jnp.uint32(branch)) * _GOLDEN
        return dataclasses.replace(self, key=key)

    def after(self, steps: int | UInt32[Array, "..."]) -> "Noise":
        low = self.position[0] + jnp.uint32(steps)
        return dataclasses.replace(self, position=(low, self.position[1] + (low < self.position[0])))

    def normal(self, steps: int, each: int = 1) -> Float[Array, "steps each"]:
        # `box_muller` in three loops. A processor overlaps the turns of a short loop, but not those of a long one.
        pairs = self._pairs(_level_and_angle, steps, each)
        polar = stored(lambda pairs: lax.complex(_radius(pairs.real), pairs.imag), pairs.ravel())
        polar = polar.reshape(len(pairs), 1, -1)
        normals = stored(lambda polar: _coordinate(polar.real, polar.imag, np.array([[True], [False]])), polar)
        return normals.reshape(-1, each)[:steps].astype(self.dtype)

    def complex_normal(self, steps: int) -> Complex[Array, " steps"]:
        """With independent standard normals for both parts."""
        return stored(lax.complex, *(self.fork(part).normal(steps)[:, 0] for part in range(2)))

    def uniform(self, steps: int, each: int = 1) -> Float[Array, "steps each"]:
        """In (0, 1), with steps as fine as 2^-31 near 0, so that -log of it is an exponential out to 22."""
        return real_and_imaginary(self._pairs(_uniforms, steps, each), 1).reshape(-1, each)[:steps].astype(self.dtype)

    def below(self, bound: int | Int[Array, ""]) -> Int[Array, ""]:
        """One whole number from 0 to `bound` - 1, for a bound far under 2^32."""
        return (threefry(self.key, self.position)[0] % jnp.uint32(bound)).astype(jnp.int32)

    def _pairs(self, law: Callable[[Array, Array], tuple[Array, Array]], steps: int, each: int) -> Array:
        """Apply the law to each 64 random bits, with a row for each granule.

        Its two results are packed into a complex number, so that XLA computes both in one loop.
        """

        def pairs(key: Words, low: Array, high: Array) -> Array:
            counter = low, high + lax.iota(jnp.uint32, each * GRANULE // 2)
            return lax.complex(*law(*threefry(key, counter, self.rounds)))

        low, high = self.after(lax.iota(jnp.uint32, ceil_div(steps, GRANULE))[:, None] * np.uint32(GRANULE)).position
        return stored(pairs, self.key, low, high << 24)


def _level_and_angle(left: UInt32[Array, "..."], right: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """Turn two words into two uniform numbers: a level from -1 to 1, and an angle from -π/2 to π/2."""
    level = (_to_float(left >> 1) + (_to_float(right & 255) + 0.5) / 256) * 2.0**-31
    return jnp.where(left & 1, level, -level), (_to_float(right >> 8) - (2**23 - 0.5)) * (math.pi * 2.0**-24)


def _radius(level: Array) -> Array:
    radius = jnp.sqrt(-2 * jnp.log(abs(level)))
    return jnp.where(level > 0, radius, -radius)


def _coordinate(radius: Array, angle: Array, is_first: bool | np.ndarray) -> Array:
    """The radius times the cosine of the angle where `is_first`, and times its sine elsewhere."""
    terms = [np.where(is_first, *pair).astype(np.float32) for pair in zip(_COSINE, _SINE, strict=True)]
    square = angle * angle
    return radius * jnp.where(is_first, 1, angle) * functools.reduce(lambda sum, term: sum * square + term, terms[::-1])


def _uniforms(*words: UInt32[Array, "..."]) -> tuple[Array, Array]:
    left, right = (jnp.minimum((_to_float(word >> 1) + 0.5) * 2.0**-31, 1 - 2.0**-24) for word in words)
    return left, right


def _to_float(word: UInt32[Array, "..."]) -> Array:
    """Convert words under 2^31 by way of signed integers, which processors convert faster."""
    return word.astype(jnp.int32).astype(jnp.float32)
