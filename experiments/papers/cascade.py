"""The cascade paper's million-sample examples, their Hurst estimates, and its claim about multiplexing."""

import jax
import numpy as np

import jtraffic as jt

EXAMPLE = {"hurst": 0.99, "windows": 1000, "window": 1000, "peak": 1e6}
TRACES = 16


def draw(model: jt.Model, seed: int = 0) -> np.ndarray:
    return np.asarray(jt.generate(model, jax.random.key(seed), streams=TRACES, length=10**6), np.float64)[..., 0]


def hurst(values: np.ndarray, method: str, low: float = 1, high: float = np.inf) -> str:
    estimates = jt.stats.estimate_hurst(values, method, scales=(low, high)).hurst
    return f"{estimates.mean():.3f} ± {estimates.std(ddof=1):.3f}"


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    row("case", "measure", "published", f"ours, mean ± deviation of {TRACES} traces")
    print("|---|---|---|---|")
    for denseness, claim in (0.45, "over 0.9"), (0.85, "higher than at 0.45"):
        case = f"H = 0.99, H_W = 0.5, denseness {denseness}"
        values = draw(jt.cascade(**EXAMPLE, window_hurst=0.5, denseness=denseness, pattern="repeated"))
        row(case, "variance-time, 1 to 16 slots", "about 0.5", hurst(values, "variance_time", 1, 16))
        row(case, "R/S, 16 to 500 slots", "about 0.5", hurst(values, "rescaled_range", 16, 500))
        row(case, "variance-time, 1,000 slots and up", claim, hurst(values, "variance_time", 1000))
        row(case, "R/S, 4,000 slots and up", claim, hurst(values, "rescaled_range", 4000))
        row(case, "Whittle, window loads", "0.99 intended", hurst(values.reshape(TRACES, 1000, -1).sum(2), "whittle"))
        row(case, "load lost by integer parts", "not stated", f"{1 - np.floor(values).sum() / values.sum():.2%}")

    values = draw(jt.cascade(**EXAMPLE, denseness=0.45, pattern="mirrored"))
    row("X = Y, H = 0.99", "R/S, all scales", "0.933", hurst(values, "rescaled_range"))
    row("X = Y, H = 0.99", "variance-time, all scales", "0.905", hurst(values, "variance_time"))

    values = draw(jt.superpose(jt.fgn(0.6), jt.fgn(0.9)))
    for low, high, claim in (2, 16, "no claim"), (64, 512, "no claim"), (2048, np.inf, "0.9, the larger"):
        span = f"{low} to {high} slots" if np.isfinite(high) else f"{low:,} slots and up"
        row("sum of fGn with H = 0.6 and 0.9", f"wavelet, {span}", claim, hurst(values, "wavelet", low, high))


if __name__ == "__main__":
    main()
