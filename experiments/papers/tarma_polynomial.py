"""How closely a Q-Q polynomial follows five laws as its degree rises, and how far it follows a Pareto tail."""

import warnings

import numpy as np
import scipy.stats

import jtraffic as jt

DEGREES = (1, 3, 5, 10, 15, 20)
LAWS = [
    ("lognormal(0, 1)", scipy.stats.lognorm(1), "falls toward 1e-5"),
    ("Weibull, shape 2", scipy.stats.weibull_min(2), "falls toward 1e-5"),
    ("gamma, shape 2", scipy.stats.gamma(2), "falls toward 1e-5"),
    ("exponential", scipy.stats.expon(), "falls, a little worse"),
    ("uniform", scipy.stats.uniform(), "falls, a little worse"),
]
LEVELS = scipy.stats.norm.cdf(np.linspace(-6, 6, 2001))
TAILS = 10.0 ** -np.arange(2, 9, 2)


def main() -> None:
    print("| largest CDF error | published |", *(f"degree {degree} |" for degree in DEGREES))
    print("|---" * (2 + len(DEGREES)) + "|")
    for name, law, claim in LAWS:
        fits = (jt.Polynomial.from_quantiles(law, degree=degree) for degree in DEGREES)
        print(f"| {name} | {claim} |", *(f"{abs(fit.cdf(law.ppf(LEVELS)) - LEVELS).max():.0e} |" for fit in fits))

    pareto = scipy.stats.pareto(1)
    print("\n| Pareto(1, 1): fitted over true survival | published |", *(f"at {tail:.0e} |" for tail in TAILS))
    print("|---" * (2 + len(TAILS)) + "|")
    for degree, tail in (10, None), (20, None), (10, 1e-8), (20, 1e-8):
        ratios = jt.Polynomial.from_quantiles(pareto, degree=degree, tail=tail).sf(pareto.isf(TAILS)) / TAILS
        case = "tail points | acceptable to 1e-8" if tail else "even points | no claim"
        print(f"| degree {degree}, {case} |", *(f"{ratio:.2f} |" for ratio in ratios))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the polynomial")
    main()
