"""Classical estimates of an ARMA filter, in float64. They are baselines, and the starts of a descent."""

import contextlib
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special
from jaxtyping import Float

from jtraffic.errors import InputError
from jtraffic.latent.arma import Arma
from jtraffic.stats.correlation import normal_scores

Coefficients = tuple[Float[np.ndarray, " p"], Float[np.ndarray, " q"]]

LONG_ORDER = 256
_BANDS = 1024


def from_correlations(acf: Float[np.ndarray, " lags"], p: int, q: int) -> Arma:
    """From the Gaussian's autocorrelations at lags 0, 1, ...: Yule-Walker if q is 0, and else Hannan-Rissanen."""
    return _filter(*_regress(acf, p, q))


def from_likelihood(series: Sequence[Float[np.ndarray, " _"]], p: int, q: int) -> Arma:
    """From the data, made Gaussian by rank: the maximum of Whittle's likelihood, by Fisher scoring."""
    joined = normal_scores(np.concatenate(series))
    scores = np.split(joined - joined.mean(), np.cumsum([len(part) for part in series])[:-1])
    size = scipy.fft.next_fast_len(max(map(len, scores)), real=True)
    power = np.sum([abs(scipy.fft.rfft(part, size)) ** 2 for part in scores], axis=0)
    acf = scipy.fft.irfft(power, size)[: min(LONG_ORDER, max(size // 10, p + q)) + 1]
    found = np.concatenate(_regress(acf / acf[0], p, q))
    # The spectrum changes little over a narrow band, so its frequencies are pooled.
    even = np.linspace(1, len(power), _BANDS)
    starts = np.unique(np.r_[np.geomspace(1, len(power), _BANDS // 2), even].astype(int))[:-1]
    widths = np.diff(starts, append=len(power))
    power, shares = np.add.reduceat(power, starts) / widths, widths / widths.sum()
    delays = np.exp(-2j * np.pi / size * np.outer(starts + (widths - 1) / 2, np.arange(1, max(p, q) + 1)))

    def assess(both: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The negative log-likelihood, the periodogram over the spectrum, and the slopes of the log spectrum."""
        poles, zeros = 1 - delays[:, :p] @ both[:p], 1 + delays[:, :q] @ both[p:]
        shape = abs(zeros / poles) ** 2
        scale = shares @ (power / shape)
        slopes = 2 * np.c_[delays[:, :p] / poles[:, None], delays[:, :q] / zeros[:, None]].real
        return np.log(scale) + shares @ np.log(shape), power / shape / scale, slopes - shares @ slopes

    with np.errstate(all="ignore"):
        for _ in range(100):
            cost, ratio, slopes = assess(found)
            if not np.isfinite(cost):
                break
            step = np.linalg.lstsq(slopes * np.sqrt(shares)[:, None], (ratio - 1) * np.sqrt(shares), rcond=1e-12)[0]
            trials = (found + step / 2**halvings for halvings in range(24))
            better = next((trial for trial in trials if assess(trial)[0] < cost - 1e-9), None)
            if better is None:
                break
            found = better
    return _filter(found[:p], found[p:])


def with_long_memory(p: int, q: int, reach: float) -> Arma:
    """Poles and zeros in turn, evenly spaced in log time out to `reach` steps: a power law, roughly."""
    times = np.geomspace(np.clip(reach, 2, 1e5), 1, min(p, q + 1, 5))  # more would be lost in the coefficients
    ratio = (times[0] / times[1]) ** 0.35 if len(times) > 1 else 2
    ar, ma = (np.atleast_1d(np.poly(np.exp(-1 / side)))[1:] for side in (times, times[:q] / ratio))
    return Arma.from_coefficients(np.pad(-ar, (0, p - len(ar))), np.pad(ma, (0, q - len(ma))))


def minimum_phase(arma: Arma) -> Arma:
    """The filter with the same autocorrelations that responds soonest, or this one if float64 cannot find it."""
    with np.errstate(all="ignore"), contextlib.suppress(InputError):
        (ar, ma), lags = arma.coefficients(), 4 ** np.arange(9)
        found = _filter(ar, ma) if np.isfinite(ma).all() else arma
        if np.allclose(found.correlation(lags), arma.correlation(lags), atol=1e-3):
            return found
    return arma


def _regress(acf: np.ndarray, p: int, q: int) -> Coefficients:
    """Regress Y on its past and on the past innovations of a long autoregression, all through their covariances."""
    import scipy.signal  # slow to import, and most fits never come here

    acf = _valid(acf[: LONG_ORDER + 1], p + q + 2) if q else _valid(acf[: p + 1], p + 1)
    if not q:
        return scipy.linalg.solve_toeplitz(acf[:p], acf[1 : p + 1]) if p else np.zeros(0), np.zeros(0)
    long = scipy.linalg.solve_toeplitz(acf[:-1], acf[1:])
    noise = 1 - long @ acf[1:]
    response = noise * scipy.signal.lfilter([1], np.r_[1, -long], np.eye(1, q + 1)[0])
    later = np.arange(q) - np.arange(p)[:, None]
    mixed = np.where(later >= 0, response[np.maximum(later, 0)], 0)
    normal = np.block([[scipy.linalg.toeplitz(acf[:p]), mixed], [mixed.T, noise * np.eye(q)]])
    found = np.linalg.lstsq(normal, np.r_[acf[1 : p + 1], response[1:]], rcond=1e-10)[0]
    return found[:p], found[p:]


def _valid(acf: np.ndarray, least: int) -> np.ndarray:
    """Inverted correlations need not be those of any process. If they are not, add white noise until they are."""
    acf = np.pad(acf, (0, max(0, least - len(acf))))
    lowest = np.linalg.eigvalsh(scipy.linalg.toeplitz(acf))[0]
    return acf if lowest > 1e-9 else np.r_[1, acf[1:] / (1.01 - lowest)]


def _filter(ar: np.ndarray, ma: np.ndarray) -> Arma:
    """Build a stable filter by reflecting every root into the unit circle, which keeps the spectrum's shape."""

    def inside(polynomial: np.ndarray, most: float) -> np.ndarray:
        roots = np.roots(polynomial)
        radii = np.maximum(abs(roots), 1e-300)
        return np.atleast_1d(np.poly(roots * np.minimum(np.minimum(radii, 1 / radii), most) / radii)).real[1:]

    for most in (1 - 1e-6, 1 - 1e-4, 0.99, 0.9):  # rounding can push crowded roots back out
        with contextlib.suppress(InputError):
            return Arma.from_coefficients(-inside(np.r_[1, -ar], most), inside(np.r_[1, ma], most))
    raise InputError(f"no stable ARMA({len(ar)}, {len(ma)}) filter was found: lower the order")
