"""MMPP, scene video and M/G/∞: the paper's formulas as printed, our closed forms, and a simulation."""

import jax
import numpy as np
import scipy.special

import jtraffic as jt


def draw(model: jt.Model, streams: int = 1024, length: int = 4096) -> np.ndarray:
    return np.asarray(jt.generate(model, jax.random.key(0), streams=streams, length=length), np.float64)[..., -1]


def row(quantity: str, printed: float | None, closed: float, per_stream: np.ndarray) -> None:
    simulated = f"{per_stream.mean():.4g} ± {per_stream.std() / np.sqrt(len(per_stream)):.1g}"
    print(f"| {quantity} | {'-' if printed is None else f'{printed:.4g}'} | {closed:.4g} | {simulated} |", flush=True)


def covariances(name: str, model: jt.Model, values: np.ndarray, printed: dict[int, float | None]) -> None:
    centred = values - float(model.mean()[-1])
    closed = np.asarray(model.variance()[-1] * model.correlation(list(printed))[:, -1, -1])
    for (lag, formula), ours in zip(printed.items(), closed, strict=True):
        products = centred[:, lag:] * centred[:, : values.shape[1] - lag]
        row(f"{name}: {f'covariance at lag {lag}' if lag else 'variance'}", formula, ours, products.mean(axis=1))


def markov_modulated() -> None:
    rates, leaving = np.array([10, 100]), np.array([0.5, 2.0])
    model = jt.mmpp(rates=rates, switching=[[0, leaving[0]], [leaving[1], 0]])
    per_second = model.counts(1.0)
    counts, gaps = draw(per_second), draw(model)
    row("MMPP: events a second (4.8)", rates @ leaving[::-1] / leaving.sum(), model.rate(), counts.mean(axis=1))
    row(
        "MMPP: the same, if a state is left at rate 1 / r(i, i)",
        rates @ leaving / leaving.sum(),
        model.rate(),
        counts.mean(1),
    )
    covariances("MMPP counts", per_second, counts, {0: None, 1: None})
    row("MMPP: mean gap", None, model.mean()[0], gaps.mean(axis=1))
    covariances("MMPP gaps", model, gaps, {0: None, 10: None})


def scene_video() -> None:
    a, b, mu = np.array([0.98, 0.4]), np.array([0.8, 3.0]), np.array([0.5, 2.0])
    change, peaks = 0.02, np.array([80, 55])
    deviations, means = b / np.sqrt(1 - a * a), b * mu / (1 - a)
    terms = {"mean": means.sum(), "ar": a, "deviations": deviations, "change_means": peaks, "change_deviations": [6, 4]}
    calm, video = jt.scene_video(**terms, change=0), jt.scene_video(**terms, change=change)
    rng, state = np.random.default_rng(0), np.zeros((4096, 2))
    for _ in range(1000):
        state = a * state + b * rng.normal(mu, 1, state.shape)
    row("scene: mean of the recursion 5.12, run in NumPy (5.14)", a @ means, calm.mean()[0], state.sum(axis=1))
    covariances("scene without changes (5.13)", calm, draw(calm), {h: a**h @ deviations**2 for h in (0, 10)})
    frames = draw(video)
    printed = (means.sum() + change * peaks.sum()) / (1 + 2 * change)
    row("scene: mean with changes (5.16, given the right 5.14)", printed, video.mean()[0], frames.mean(axis=1))
    covariances("scene with changes", video, frames, {0: None, 1: None, 10: None})


def busy_servers() -> None:
    rate, shape = 10, 1.5
    model = jt.mginf(rate=rate, shape=shape)
    busy = draw(model)
    row("M/G/∞: mean per slot (6.24)", rate * scipy.special.zeta(shape), model.mean()[0], busy.mean(axis=1))
    row("M/G/∞: mean of the first slot", None, model.mean()[0], busy[:, 0])
    covariances("M/G/∞ (6.21)", model, busy, {h: rate * scipy.special.zeta(shape, h + 1) for h in (0, 1, 100)})
    covariances("M/G/∞ by the limit 6.22", model, busy, {100: rate / (shape - 1) * 100 ** (shape - 1)})
    row("M/G/∞: H (6.23), by wavelet", 0.75, 0.75, jt.stats.estimate_hurst(busy, scales=(32, np.inf)).hurst)


if __name__ == "__main__":
    print("| quantity | as printed | our closed form | simulated ± standard error |\n|---|---|---|---|")
    markov_modulated()
    scene_video()
    busy_servers()
