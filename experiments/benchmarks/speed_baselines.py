"""What a user would write without jtraffic, on all cores: the rivals in speed.py. Each gives (streams, length, ...)."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import scipy.fft
import scipy.signal
import scipy.special
from benchmarks.speed_jobs import AR, HURST, MA, POLYNOMIAL, SCENE, SHAPE, WINDOW, WINDOW_HURST

import jtraffic as jt
from jtraffic.engine.parallel.threads import cores
from jtraffic.marginals.hermite import CELLS, CENTRES, WIDTH

Filler = Callable[[np.random.Generator, np.ndarray], None]

_UNIT_MA = MA / np.sqrt(np.mean(abs(scipy.signal.freqz(MA, AR, 2**14, whole=True)[1]) ** 2))
_SERIES_EDGE = scipy.special.ndtri(0.7)  # CAPP's series have the chances 0.3, 0.4 and 0.3
_ROWS = 8  # streams to a task, so that its arrays stay in the cache
_KNOTS = np.linspace(-3.0, 3.0, 9)  # the Gaussian values at which the bank model has its shifts and scales


def on_all_cores(fill: Filler, *shape: int, most: int | None = None) -> np.ndarray:
    result = np.empty(shape, np.float32)

    def task(row: int) -> None:
        fill(np.random.Generator(np.random.SFC64(row)), result[row : row + _ROWS])

    with ThreadPoolExecutor(most or cores()) as pool:
        list(pool.map(task, range(0, len(result), _ROWS)))
    return result


def tarma_in_scipy(random: np.random.Generator, rows: np.ndarray) -> None:
    gaussian = scipy.signal.lfilter(_UNIT_MA, AR, random.standard_normal(rows.shape, np.float32)).astype(np.float32)
    np.multiply(gaussian, POLYNOMIAL[-1], out=rows)
    for coefficient in POLYNOMIAL[-2:0:-1]:
        rows += coefficient
        rows *= gaussian
    rows += POLYNOMIAL[0]


@numba.njit(inline="always", fastmath=True)
def _filtered(shock: float, memory: Any) -> tuple[float, Any]:
    gaussian = memory[0] + _UNIT_MA[0] * shock
    memory = (
        memory[1] + _UNIT_MA[1] * shock - AR[1] * gaussian,
        memory[2] + _UNIT_MA[2] * shock - AR[2] * gaussian,
        memory[3] + _UNIT_MA[3] * shock - AR[3] * gaussian,
        memory[4] + _UNIT_MA[4] * shock - AR[4] * gaussian,
        _UNIT_MA[5] * shock - AR[5] * gaussian,
    )
    return gaussian, memory


@numba.njit(nogil=True, fastmath=True)
def tarma_in_numba(random: np.random.Generator, rows: np.ndarray) -> None:
    for row in rows:
        memory = (0.0, 0.0, 0.0, 0.0, 0.0)  # a tuple stays in registers
        for step in range(len(row)):
            gaussian, memory = _filtered(random.standard_normal(), memory)
            value = POLYNOMIAL[5]
            for power in range(4, -1, -1):
                value = value * gaussian + POLYNOMIAL[power]
            row[step] = value


@numba.njit(nogil=True, fastmath=True)
def capp_in_numba(random: np.random.Generator, rows: np.ndarray) -> None:
    """The same filter chooses among the law's three series, which have one, two and three exponential phases."""
    for row in rows:
        memory = (0.0, 0.0, 0.0, 0.0, 0.0)
        for step in range(len(row)):
            gaussian, memory = _filtered(random.standard_normal(), memory)
            value = 0.5 * random.standard_exponential()
            if gaussian > -_SERIES_EDGE:
                value += 2 * random.standard_exponential()
            if gaussian > _SERIES_EDGE:
                value += 0.5 * random.standard_exponential()
            row[step] = value


@numba.njit(nogil=True, fastmath=True)
def mmpp_in_numba(random: np.random.Generator, rows: np.ndarray) -> None:
    """One exponential number an event, and two more at each change of state."""
    mean_gaps, mean_stays = (1 / 10, 1 / 100), (1 / 0.5, 1 / 2)
    for row in rows:
        state = int(random.random() < 20 / 28)  # the share of events in the fast state
        left = random.standard_exponential() * mean_stays[state]
        for step in range(len(row)):
            passed, gap = 0.0, random.standard_exponential() * mean_gaps[state]
            while gap > left:
                passed, state = passed + left, 1 - state
                left = random.standard_exponential() * mean_stays[state]
                gap = random.standard_exponential() * mean_gaps[state]
            left -= gap
            row[step] = passed + gap


def scene_in_numba() -> Filler:
    mean, ar, deviations, change, change_means, change_deviations = SCENE.values()
    gains = tuple(np.multiply(deviations, np.sqrt(1 - np.square(ar))))

    @numba.njit(nogil=True, fastmath=True)
    def fill(random: np.random.Generator, rows: np.ndarray) -> None:
        for row in rows:
            slow, fast = deviations[0] * random.standard_normal(), deviations[1] * random.standard_normal()
            left = random.geometric(change)
            for step in range(len(row)):
                slow = ar[0] * slow + gains[0] * random.standard_normal()
                fast = ar[1] * fast + gains[1] * random.standard_normal()
                frame = mean + slow + fast
                if left <= 0:
                    frame = change_means[-left] + change_deviations[-left] * random.standard_normal()
                left = left - 1 if left >= 0 else random.geometric(change)
                row[step] = max(frame, 0)

    return fill


def _davies_harte(hurst: float, length: int) -> Callable[[np.random.Generator, int], np.ndarray]:
    """Exact fGn in single precision, with two streams from each transform."""
    lags = np.arange(length + 1.0)
    correlation = ((lags + 1) ** (2 * hurst) - 2 * lags ** (2 * hurst) + abs(lags - 1) ** (2 * hurst)) / 2
    roots = np.float32(np.sqrt(np.fft.fft(np.append(correlation, correlation[-2:0:-1])).real / (2 * length)))

    def draw(random: np.random.Generator, streams: int) -> np.ndarray:
        shocks = random.standard_normal((-(-streams // 2), 4 * length), np.float32).view(np.complex64)
        shocks *= roots
        pairs = scipy.fft.fft(shocks, overwrite_x=True)[:, :length]
        return np.concatenate([pairs.real, pairs.imag])[:streams]

    return draw


def fgn_in_scipy(length: int) -> Filler:
    draw = _davies_harte(HURST, length)
    return lambda random, rows: np.copyto(rows, draw(random, len(rows)))


def cascade_in_scipy(model: Any, length: int) -> Filler:
    of_loads, of_shares = _davies_harte(HURST, length // WINDOW), _davies_harte(WINDOW_HURST, WINDOW)
    (outer, inner), mean = np.exp(model.log_spreads).tolist(), float(model.load)

    def fill(random: np.random.Generator, rows: np.ndarray) -> None:
        loads = mean * np.exp(outer * (of_loads(random, len(rows)).reshape(-1, 1) - outer / 2))
        shares = np.exp(inner * of_shares(random, len(loads)))
        np.multiply(shares, loads / shares.sum(axis=1, keepdims=True), out=rows.reshape(-1, WINDOW))

    return fill


def mginf_in_numpy(rate: float) -> Filler:
    """Follow each customer. The queue starts empty, so its mean is low by 2 / √t of the rate after t slots."""

    def fill(random: np.random.Generator, rows: np.ndarray) -> None:
        slots = np.arange(rows.shape[1])
        for row in rows:
            arrivals = random.poisson(rate, len(row))
            ends = np.minimum(slots.repeat(arrivals) + np.ceil(random.pareto(SHAPE, arrivals.sum())), len(row))
            row[:] = np.cumsum(arrivals - np.bincount(ends.astype(int), minlength=len(row))[: len(row)])

    return fill


class _Filters:
    """A pole bank as second-order sections: poles this near 1 break `lfilter`'s direct form, even in float64."""

    def __init__(self, bank: jt.PoleBank, length: int) -> None:
        drift, gain = (np.asarray(part, float) for part in bank.system())
        step, readout = drift + np.eye(len(gain)), np.asarray(bank.readout, float)

        def sections(weights: np.ndarray) -> np.ndarray:
            zeros = np.linalg.eigvals(step - np.outer(gain, weights @ step) / (weights @ gain))
            return scipy.signal.zpk2sos(zeros, np.linalg.eigvals(step), weights @ gain)

        self.sections = [[sections(weights) for weights in column] for column in readout]
        # The filters start at rest, and the fading of a stationary state is added.
        fading = [readout := readout @ step for _ in range(length)]
        self.fading = np.stack(fading, axis=-1).reshape(len(readout), -1, length).astype(np.float32)
        self.fading[abs(self.fading) < 1e-12] = 0  # subnormal numbers are slow

    def __call__(self, random: np.random.Generator, streams: int) -> list[np.ndarray]:
        shocks = random.standard_normal((len(self.sections[0]), streams, self.fading.shape[-1]), np.float32)
        state = random.standard_normal((streams, self.fading.shape[1]), np.float32)
        columns = [state @ fading for fading in self.fading]
        for column, filters in zip(columns, self.sections, strict=True):
            for sections, shock in zip(filters, shocks, strict=True):
                column += scipy.signal.sosfilt(sections, shock)
        return columns


def _lines(low: float, spacing: float, *tables: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Straight lines through evenly spaced values, by arithmetic on the index: several times as fast as `np.interp`."""
    pairs = [(np.float32(table), np.float32(np.diff(table, append=table[-1]))) for table in map(np.asarray, tables)]

    def evaluate(at: np.ndarray) -> list[np.ndarray]:
        place = np.clip((at - float(low)) * float(1 / spacing), 0, len(pairs[0][0]) - 1)
        floor = np.floor(place)
        place -= floor
        index = floor.astype(np.intp)
        return [values.take(index, mode="wrap") + rises.take(index, mode="wrap") * place for values, rises in pairs]

    return evaluate


def bank_in_scipy(model: jt.TransformedGaussian, length: int) -> Filler:
    """Quantile tables over a modulated pole bank. All that does not depend on the noise is worked out beforehand."""
    latent: Any = model.latent
    slow, fast, tables = _Filters(latent.factor, length), _Filters(latent.carrier, length), latent.prepare(32)[2]
    period = int(latent.period.value)
    triangle = abs(2 * ((np.arange(period + length) + 0.25) / period % 1) - 1)
    wave = np.float32(np.interp(scipy.special.ndtri(triangle), _KNOTS, latent.heights))
    stretches, kept = np.lib.stride_tricks.sliding_window_view(wave, length), float(np.hypot(latent.strength, 0.05))
    through_knots = _lines(_KNOTS[0], _KNOTS[1] - _KNOTS[0], *tables.shifts, *tables.scales)
    to_gaussian = [_lines(*row) for row in zip(tables.low, tables.step, tables.scores, strict=True)]
    laws: Any = model.marginals
    to_value = [_lines(CENTRES[0], WIDTH, np.interp(np.arange(CELLS), law.cells, law.values)) for law in laws]

    def fill(random: np.random.Generator, rows: np.ndarray) -> None:
        factor = kept * slow(random, len(rows))[0] + stretches[random.integers(period, size=len(rows))]
        moves = through_knots(factor)
        for channel, carrier in enumerate(fast(random, len(rows))):
            (gaussian,) = to_gaussian[channel](moves[channel] + moves[len(laws) + channel] * carrier)
            (values,) = to_value[channel](gaussian)
            rows[..., channel] = np.rint(values) if laws[channel].whole else values

    return fill
