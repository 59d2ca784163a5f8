"""Long memory from a short filter: the Bellcore gaps' autocorrelation out to lag 10,000, from ARMA(5, 5)."""

import warnings

import numpy as np
from public_traces import read

import jtraffic as jt

LAGS = (1, 10, 100, 1000, 10_000)
BANDS = [np.arange(round(0.9 * lag), round(1.1 * lag) + 1) for lag in LAGS]
FITS = [
    ("gradient descent", "good over four decades", {"degree": 5, "order": (5, 5)}),
    ("inverted correlations", "no figure", {"degree": 5, "order": (5, 5), "method": "invert"}),
    ("likelihood", "no figure", {"degree": 5, "order": (5, 5), "method": "likelihood"}),
    ("table and pole bank", "not in the paper", {}),
]


def main() -> None:
    trace = read("bellcore-aug89-gaps.zip")
    lags = np.arange(BANDS[-1][-1] + 1)

    def row(name: str, claim: str, correlation: np.ndarray) -> None:
        print(f"| {name} | {claim} |", *(f"{correlation[band].mean():z.3f} |" for band in BANDS), flush=True)

    print("| autocorrelation, mean within 10% of the lag | published |", *(f"{lag:,} |" for lag in LAGS))
    print("|---" * (2 + len(LAGS)) + "|")
    row("the trace", "", jt.stats.correlation(trace.values, lags[-1]))
    for name, claim, options in FITS:
        row(name, claim, np.asarray(jt.fit(trace, "tarma", **options).correlation(lags)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the polynomial")
    main()
