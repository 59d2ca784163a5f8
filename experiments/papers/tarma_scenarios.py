"""TARMA's motivating example: one link at 80% load, as laws, autocorrelation and cross-correlation are added in turn.

The paper gives no parameters. Here sizes are gamma of shape 4, and the Gaussians' cross-correlation is -0.9.
"""

import jax
import numpy as np
import scipy.stats

import jtraffic as jt

LOAD, POLES, EXCEEDED = 0.8, (0.9, 0.99), 1e-3
LAWS = jt.marginal(scipy.stats.expon()), jt.marginal(scipy.stats.gamma(4, scale=1 / 4))
SCENARIOS = [
    ("(i) constant gaps, gamma sizes", "shortest", False, False, 0.0),
    ("(ii) exponential gaps", "longer", False, False, 0.0),
    ("(iii) AR(1) sizes", "longer", False, True, 0.0),
    ("(iv) AR(1) gaps too", "longer", True, True, 0.0),
    ("(v) negative cross-correlation", "about 100 times (ii)", True, True, -0.9),
]


def backlog(gap_pole: float, size_pole: float, cross: float, constant_gaps: bool) -> float:
    """The work in the queue, in mean packets, that one arrival in a thousand exceeds."""
    filters = [jt.Arma.from_coefficients([pole]) for pole in (gap_pole, size_pole)]
    model = jt.TransformedGaussian(jt.Mixed.from_correlation(filters, [[1, cross], [cross, 1]]), LAWS, ("gap", "size"))
    gap, size = np.moveaxis(np.asarray(jt.generate(model, jax.random.key(0), streams=16, length=2**19)), -1, 0)
    return float(np.quantile(jt.stats.fifo_delay(1.0 if constant_gaps else gap, LOAD * size), 1 - EXCEEDED) / LOAD)


if __name__ == "__main__":
    print("| scenario | published queue |", *(f"99.9% backlog in packets, pole {pole} |" for pole in POLES))
    print("|---|---|---|---|")
    for number, (name, claim, gaps, sizes, cross) in enumerate(SCENARIOS):
        found = (backlog(pole * gaps, pole * sizes, cross, number == 0) for pole in POLES)
        print(f"| {name} | {claim} |", *(f"{value:,.1f} |" for value in found), flush=True)
