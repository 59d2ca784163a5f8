"""Fractional Gaussian noise, exact, by circulant embedding (Davies and Harte, "Tests for Hurst effect")."""

from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float, Int

from jtraffic.engine.noise import Noise
from jtraffic.engine.parameters import is_traced, parameter, require
from jtraffic.engine.process import Columns, whole_lags
from jtraffic.engine.sizes import ceil_div
from jtraffic.engine.xla.fusion import real_and_imaginary
from jtraffic.latent.base import Latent
from jtraffic.latent.pole_bank import PoleBank

_SERIES_TERMS = 24
_OCTAVES = 20
_TIMES = np.append(np.geomspace(10 * 2.0**_OCTAVES, 0.7, 15), 0.1)


class FractionalNoise(Latent):
    """The steps of fractional Brownian motion. `logit` is that of the Hurst parameter.

    A stream is made in one piece, so its length must be known in advance, and its values depend on that length.

    Build one with `from_hurst`.

    Args:
        logit: log(H / (1 - H)).
    """

    logit: Float[Array, ""] = parameter()

    @classmethod
    def from_hurst(cls, hurst: Any) -> "FractionalNoise":
        """The noise with this Hurst parameter.

        Args:
            hurst: Between 0 and 1.

        Raises:
            InputError: If it is out of range.
        """
        if is_traced(hurst):
            return cls(jnp.log(hurst) - jnp.log1p(-hurst))
        return cls(np.log(_checked_hurst(hurst) / (1 - float(hurst))))

    @property
    def hurst(self) -> Float[Array, ""]:
        return jax.nn.sigmoid(self.logit)

    @property
    def width(self) -> int:
        return 1

    @property
    def endless(self) -> bool:
        return False

    def prepare(self, steps: int) -> Complex[Array, "2 half"]:
        """What multiplies each complex normal, and the conjugate of its mirror image, to give the spectrum.

        The circle of 2·half real values is made as half complex ones, even + i·odd, which is over twice as fast.
        """
        half = scipy.fft.next_fast_len(max(steps, 2), real=True)
        index = jnp.arange(2 * half)
        circle = _autocorrelation(self.logit, jnp.minimum(index, 2 * half - index))
        # Near H = 1 the correlations are almost constant, and that constant's rounding would swamp the small powers.
        power = jnp.fft.rfft(circle - circle[half]).real.at[0].add(2 * half * circle[half])
        scales = jnp.sqrt(half / 4 * jnp.maximum(power, 1e-20))
        turn = 1j * jnp.exp(1j * (np.pi / half * index[:half].astype(scales.dtype)))
        # Both ends of the spectrum are real, and share the first normal.
        ends = jnp.stack([scales[0] - scales[half], scales[0] + scales[half]]) * ((1 + 1j) / 2**0.5)
        return jnp.stack([(1 + turn) * scales[:half], (1 - turn) * scales[:0:-1]]).at[:, 0].set(ends)

    def start(self, plan: Array, noise: Noise) -> None:
        return None

    def advance(self, plan: Array, state: None, noise: Noise, steps: int) -> tuple[None, Columns]:
        return None, (self.pieces(plan, noise, 1, steps)[0],)

    def pieces(self, plan: Array, noise: Noise, count: int, steps: int) -> Float[Array, "count steps"]:
        """Independent series, from the plan for `steps`."""
        half = plan.shape[1]
        normals = noise.complex_normal(count * half).reshape(count, half)
        mirrored = normals.at[:, -jnp.arange(half) % half].get(mode="promise_in_bounds").conj()
        pairs = jnp.fft.ifft(plan[0] * normals + plan[1] * mirrored)[:, : ceil_div(steps, 2)]
        return real_and_imaginary(pairs, -1).reshape(count, -1)[:, :steps]

    def correlation(self, lags: Any) -> Float[Array, "lags 1 1"]:
        return _autocorrelation(self.logit, abs(whole_lags(lags)))[:, None, None]

    def why_no_filter(self, density: bool) -> str:
        return "exact fractional noise has no finite state; use jt.fgn(hurst, endless=True), or fit the default"

    def summary(self) -> str:
        return f"fractional Gaussian noise with H = {float(self.hurst):.3f}"

    def check(self) -> None:
        require(self.logit.ndim == 0 and abs(self.logit) < 16, "the Hurst parameter must be one number in (0, 1)")


def fractional_bank(hurst: float) -> PoleBank:
    """A pole bank that stands in for the noise where streams must be endless.

    It is fitted by least squares on the correlations, and on the variances of sums, at each octave to a million steps.
    """
    import scipy.optimize  # which takes long to load

    hurst = _checked_hurst(hurst)
    require(0.2 <= hurst <= 0.99, f"endless fGn covers H from 0.2 to 0.99, not {hurst}; give the length in advance")
    drift = np.asarray(PoleBank.from_time_scales(_TIMES, np.ones((1, 1, len(_TIMES)))).system()[0], np.float64)
    identity = np.eye(len(drift))
    # With A = I + drift, `partial` is the sum of A^h below h = m, and `pairs` that of A^(i-j) over i > j in a block.
    power, partial, pairs, sums = identity + drift, identity, 0 * identity, []
    powers: list[np.ndarray] = []
    for octave in range(_OCTAVES + 1):
        powers += [power, power @ powers[-2] if powers else power]
        pairs = 2 * pairs + (identity + drift) @ partial @ partial
        sums.append((2 ** (octave + 1) * identity + 2 * pairs) / 2 ** (2 * hurst * (octave + 1)))
        power, partial = power @ power, partial + power @ partial
    lags = np.outer(2 ** np.arange(_OCTAVES + 1), [1, 1.5]).astype(int).ravel()
    wanted = np.asarray(FractionalNoise.from_hurst(hurst).correlation(lags))[:, 0, 0]
    forms = np.concatenate([3 * (np.array(powers) - wanted[:, None, None] * identity), np.array(sums) - identity])
    forms = np.concatenate([(forms + forms.swapaxes(1, 2)) / 2, identity[None]])
    target = np.eye(len(forms))[-1]

    start = (-1.0) ** np.arange(len(_TIMES)) * np.maximum(_TIMES, 0.5) ** (hurst - 1)
    weights = scipy.optimize.least_squares(
        lambda c: forms @ c @ c - target, start / np.linalg.norm(start), lambda c: 2 * forms @ c, x_scale="jac"
    ).x
    return PoleBank.from_time_scales(_TIMES, weights[None, None])


def _checked_hurst(given: Any) -> float:
    number = isinstance(given, Real) or (hasattr(given, "dtype") and np.ndim(given) == 0)
    advice = "an estimate outside that range means that the series drifts, or is a running sum"
    require(number and 1e-6 <= given <= 1 - 1e-6, f"hurst must lie between 0 and 1, not {given!r}; {advice}")
    return float(given)


@jax.jit
def _autocorrelation(logit: Array, lags: Int[Array, " lags"]) -> Float[Array, " lags"]:
    """(|k+1|^2H - 2|k|^2H + |k-1|^2H) / 2, as its binomial series in 1/k², since the three terms cancel."""
    twice, lag = 2 * jax.nn.sigmoid(logit), jnp.maximum(lags, 2).astype(logit.dtype)
    inverse_square, series = lag**-2, jnp.ones_like(lag)
    for order in range(2 * _SERIES_TERMS, 0, -2):
        series = 1 + series * inverse_square * ((twice - order) * (twice - order - 1) / ((order + 1) * (order + 2)))
    far = twice * (twice - 1) / 2 * series * lag ** (-2 * jax.nn.sigmoid(-logit))
    return jnp.where(lags == 0, 1, jnp.where(lags == 1, 2 ** (twice - 1) - 1, far))
