"""A self-similar cascade: each window's load, shared out among its slots."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jtraffic.engine.noise import GRANULE, Noise
from jtraffic.engine.parameters import count, is_traced, numbers, parameter, require
from jtraffic.engine.process import Columns, to_correlation, whole_lags
from jtraffic.engine.promotion import standard_promotion
from jtraffic.engine.sizes import ceil_div
from jtraffic.latent.fractional import FractionalNoise
from jtraffic.models.base import Model
from jtraffic.stats.correlation import lagged_sums

PATTERNS = ("fresh", "repeated", "mirrored")
_EPSILON = 1e-3
_MOST_PER_LEVEL, _MOST_LEVELS = 2**22, 8


class Cascade(Model):
    """Each level is exp(spread·noise). The first gives the windows' loads, and each other cuts a load into `cuts`.

    With a number of `windows`, the largest of that many loads is `load`. Without, `load` is their mean and a stream
    may have any length. Shares have no closed form, so moments average over a fixed sample of each level.
    """

    noises: tuple[FractionalNoise, ...] = eqx.field(converter=tuple)
    log_spreads: Float[Array, " levels"] = parameter()
    load: Float[Array, ""] = parameter(unit=lambda model: abs(model.load))
    cuts: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    windows: int | None = eqx.field(static=True, default=None)
    pattern: str = eqx.field(static=True, default="fresh")
    whole: bool = eqx.field(static=True, default=False)
    channels: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=("size",))

    @property
    def endless(self) -> bool:
        return False

    @property
    def granule(self) -> int:
        return min(GRANULE, (self.windows or GRANULE) * math.prod(self.cuts))

    def prepare(self, steps: int) -> list[Array]:
        most = (self.windows or steps) * math.prod(self.cuts)
        advice = f"this cascade ends after {most:,} slots, not {steps:,}: raise windows, or give mean in place of peak"
        require(steps <= most, advice)
        return [noise.prepare(size) for noise, size in zip(self.noises, self._sizes(steps), strict=True)]

    def start(self, plan: list[Array], noise: Noise) -> None:
        return None

    def advance(self, plan: list[Array], state: None, noise: Noise, steps: int) -> tuple[None, Columns]:
        top = self.noises[0].pieces(plan[0], noise.fork(0), 1, self._sizes(steps)[0])
        loads = abs(self.load) * self._intensities(top)[0]
        if self.whole:
            loads = jnp.floor(loads) + (noise.fork(1).uniform(len(loads))[:, 0] < loads % 1)
        for level, cut in enumerate(self.cuts, 1):
            loads = loads[: ceil_div(steps, math.prod(self.cuts[level - 1 :]))]
            gaussians, copies = top, len(loads) if self.pattern == "fresh" else 1
            if self.pattern != "mirrored":
                gaussians = self.noises[level].pieces(plan[level], noise.fork(2 * level), copies, cut)
            parts = loads[:, None] * self._shares(level, gaussians)
            if self.whole:
                parts = _whole_parts(parts, loads, noise.fork(2 * level + 1).uniform(len(loads)))
            loads = parts.ravel()
        return None, (loads[:steps],)

    def _sizes(self, steps: int) -> tuple[int, ...]:
        return self.windows or ceil_div(steps, math.prod(self.cuts)), *self.cuts

    def _intensities(self, gaussians: Float[Array, "draws windows"]) -> Float[Array, "draws windows"]:
        spread = jnp.exp(self.log_spreads[0])
        return jnp.exp(spread * (gaussians - (gaussians.max(axis=1, keepdims=True) if self.windows else spread / 2)))

    def _shares(self, level: int, gaussians: Float[Array, "draws cut"]) -> Float[Array, "draws cut"]:
        return jax.nn.softmax(jnp.exp(self.log_spreads[level]) * gaussians, axis=1)

    def _sample(self, level: int) -> Float[Array, "draws size"]:
        """Draw one level's factors from a fixed key, so that moments are smooth functions of the parameters."""
        source = 0 if self.pattern == "mirrored" else level
        size, latent = self._sizes(1)[level], self.noises[source]
        noise = Noise.of_stream(jnp.zeros(2, jnp.uint32), jnp.uint32(source), self.load.dtype)
        gaussians = latent.pieces(latent.prepare(size), noise, int(np.clip(2**20 // size, 4, 1024)), size)
        return self._shares(level, gaussians) * size if level else self._intensities(gaussians)

    @jax.jit
    def mean(self) -> Float[Array, " 1"]:
        return (abs(self.load) / math.prod(self.cuts) * (self._sample(0).mean() if self.windows else 1))[None]

    def variance(self) -> Float[Array, " 1"]:
        return self._relative_covariance(np.zeros(1, np.int32)) * self.mean() ** 2

    def correlation(self, lags: Any) -> Float[Array, "lags 1 1"]:
        """Averaged over the places in a window."""
        lags = whole_lags(lags)
        covariance = self._relative_covariance(jnp.append(abs(lags), 0))
        return to_correlation(covariance[:-1, None, None], covariance[-1:], lags)

    @jax.jit
    def _relative_covariance(self, lags: Array) -> Array:
        return self._excess(len(self.cuts), lags).mean(axis=0)

    def _excess(self, level: int, lags: Array) -> Float[Array, "draws lags"]:
        """E[Z·Z'] / E[Z]² - 1 among the loads of a level; for each draw where the levels share their noise."""
        if level == 0 and not self.windows:
            return jnp.expm1(jnp.exp(2 * self.log_spreads[0]) * self.noises[0].correlation(lags)[None, :, 0, 0])
        sample = self._sample(level)
        size, scaled = sample.shape[1], (sample / sample.mean())[..., None]
        own = jnp.asarray(lagged_sums(scaled, scaled, size - 1))[..., 0, 0] / jnp.arange(size, 0, -1) - 1
        own = own if self.pattern == "mirrored" else own.mean(axis=0, keepdims=True)
        if level == 0:
            return own[:, jnp.minimum(lags, size - 1)]
        # A lag of some windows and a rest spans that many borders, or one more.
        windows, rest = lags // size, lags % size
        near, far = jnp.split(self._excess(level - 1, jnp.append(windows, windows + 1)), 2, axis=1)
        within, across = own[:, rest], own[:, -rest % size]
        if self.pattern == "fresh":
            within, across = jnp.where(windows == 0, within, 0), jnp.zeros_like(across)
        return (1 - rest / size) * (near + within + near * within) + rest / size * (far + across + far * across)

    def summary(self) -> str:
        hursts = ", ".join(f"{noise.hurst:.3f}" for noise in self.noises)
        return f"cascade: windows of {' x '.join(map(str, self.cuts))} slots, {self.pattern} patterns; H = {hursts}"

    def check(self) -> None:
        super().check()
        levels = len(self.noises)
        matched = self.log_spreads.shape == (levels,) and len(self.cuts) == levels - 1 and self.load.ndim == 0
        require(matched and 2 <= levels <= _MOST_LEVELS, f"a cascade has 2 to {_MOST_LEVELS} levels, each fully given")
        for cut in self.cuts:
            count("window", cut, 2, _MOST_PER_LEVEL)
        if self.windows is not None:
            count("windows", self.windows, 1, _MOST_PER_LEVEL)
        require(self.pattern in PATTERNS, f"pattern is {self.pattern!r}; choose from {', '.join(PATTERNS)}")
        alike = all(cut == self.windows for cut in self.cuts)
        require(alike or self.pattern != "mirrored", "a mirrored cascade needs a peak, and windows equal to window")
        if not is_traced(self):
            require(self.windows or self.log_spreads[0] < 1.5, "loads this bursty never reach their mean: give a peak")


@standard_promotion
def cascade(
    *,
    hurst: Any,
    window: Any,
    window_hurst: Any = None,
    windows: int | None = None,
    peak: Any = None,
    mean: Any = None,
    denseness: Any = 0.5,
    pattern: str = "fresh",
    whole: bool = False,
) -> Cascade:
    """Windows whose loads have Hurst parameter `hurst`, each cut into `window` slots by shares with `window_hurst`.

    There are up to 8 levels. With `peak`, a stream has at most `windows` windows. "mirrored" is the variant X = Y, and
    needs as many windows as slots in one. The closed forms leave out the rounding of `whole`, which adds about 1/6 to
    the variance.

    Args:
        hurst: Of the windows' loads, between 0 and 1.
        window: Slots in a window. A list adds levels.
        window_hurst: Of the shares within a window, or a list with one a level. By default `hurst`.
        windows: With `peak`: how many windows there are.
        peak: The largest load among those windows.
        mean: A window's mean load, in place of `peak` and `windows`.
        denseness: Between 0 and 1, higher for flatter traffic: one number, or one a level.
        pattern: The shares are "fresh" in each window, "repeated", or "mirrored" from the loads.
        whole: Give whole numbers that keep every window's load.

    Returns:
        A model of load per slot, which needs its length in advance.

    Raises:
        InputError: If a value is out of range, or both or neither of `peak` and `mean` are given.
    """
    given = (peak is not None, windows is not None, mean is not None)
    require(given in ((True, True, False), (False, False, True)), "give either peak and windows, or else mean")
    require(pattern != "mirrored" or window_hurst is None, "a mirrored cascade has one noise: leave out window_hurst")
    cuts = [count("window", cut, 2, _MOST_PER_LEVEL) for cut in (window if np.ndim(window) else [window])]
    inner = _each("window_hurst", hurst if window_hurst is None else window_hurst, len(cuts))
    denseness, load = _each("denseness", denseness, len(cuts) + 1), numbers("the load", mean if peak is None else peak)
    require(is_traced(denseness) or np.all(abs(denseness - 0.5) < 0.5), f"denseness must be in (0, 1): {denseness}")
    require(len(load) == 1 and (is_traced(load) or 0 < load[0] < 1e18), f"the load must be a positive number: {load}")
    require(not whole or peak is None or is_traced(load) or load[0] % 1 == 0, "whole output needs a whole peak")
    spreads = math.log(2) * (1 - denseness) / (denseness + _EPSILON)
    noises = [FractionalNoise.from_hurst(value) for value in (hurst, *inner)]
    model = Cascade(noises, jnp.log(spreads), load[0], cuts, windows, pattern, bool(whole))
    model.check()
    return model


def _each(name: str, given: Any, levels: int) -> Any:
    values = numbers(name, given)
    require(len(values) in (1, levels), f"{name} must be one number or {levels}, not {len(values)}")
    return values.repeat(levels // len(values))


def _whole_parts(
    parts: Float[Array, "windows cut"], loads: Float[Array, " windows"], offsets: Float[Array, "windows 1"]
) -> Float[Array, "windows cut"]:
    """Carry each fraction on to the next slot. The random offset keeps every slot's mean."""
    floors = jnp.floor(parts)
    spare = jnp.maximum(loads - floors.sum(axis=1), 0)[:, None]
    carried = jnp.minimum(jnp.floor(jnp.cumsum(parts - floors, axis=1) + offsets), spare).at[:, -1:].set(spare)
    return floors + jnp.diff(jax.lax.cummax(carried, axis=1), axis=1, prepend=0)
