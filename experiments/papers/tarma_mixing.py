"""The cross-correlation of Bellcore's gaps and sizes by each of the paper's methods, beside the pole bank."""

import warnings

import numpy as np
from public_traces import read

import jtraffic as jt

REACH = 100
FITS = [
    ("lag 0 only", "exact at lag 0, off elsewhere", {"mixing": "lag0"}),
    ("Cholesky, 10 lags", "inaccurate", {"mixing": "cholesky", "cross_lags": 10}),
    (
        "Cholesky, 100 lags",
        "very accurate; 202 noises, over 20,000 parameters",
        {"mixing": "cholesky", "cross_lags": 100},
    ),
    ("direct, 10 lags", "22 noises", {"mixing": "direct", "cross_lags": 10}),
    ("direct, 100 lags", "202 noises", {"mixing": "direct", "cross_lags": 100}),
    ("pole bank", "an open problem", {"mixing": "bank"}),
]


def both_ways(correlation: np.ndarray) -> np.ndarray:
    return np.r_[correlation[:0:-1, 1, 0], correlation[:, 0, 1]]


def main() -> None:
    trace = read("bellcore-aug89-100k.TL")
    target = both_ways(jt.stats.correlation(trace.values, REACH))
    print(f"| method | published | noises | weights | lag 0 | RMS error, lags ±{REACH} | scaled down |")
    print("|---" * 7 + f"|\n| the trace | | | | {target[REACH]:.3f} | {np.sqrt(np.mean(target**2)):.4f} if ignored | |")
    for name, claim, options in FITS:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = jt.fit(trace, "tarma", degree=5, **options)
        short = any("mixing matrix" in str(warning.message) for warning in caught)
        weights = model.latent.taps.swapaxes(1, 2) if isinstance(model.latent, jt.Mixed) else model.latent.weights
        found = both_ways(np.asarray(model.correlation(range(REACH + 1))))
        figures = f"{found[REACH]:.3f} | {np.sqrt(np.mean((found - target) ** 2)):.4f} | {'yes' if short else 'no'}"
        print(f"| {name} | {claim} | {weights.shape[1]} | {np.count_nonzero(weights):,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
