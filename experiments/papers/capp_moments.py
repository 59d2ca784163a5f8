"""The CAPP paper's Table 1: a CAPP fitted to nothing but the twelve joint moments printed for the trace LBL-TCP-3."""

import numpy as np

import jtraffic as jt

ORDERS = [*((1, 1, lag) for lag in range(1, 11)), (2, 2, 1), (3, 3, 1)]
TRACE = [1.3013, 1.2328, 1.1957, 1.1741, 1.1575, 1.149, 1.1434, 1.1429, 1.138, 1.13597, 17.4164, 890.542]
PUBLISHED = {
    "CAPP(8, 5, 2)": "1.30129 1.23285 1.19534 1.17443 1.15781 1.1501 1.14313 1.14039 1.13727 1.13634 14.8483 501.286",
    "CAPP(12, 6, 3)": "1.30177 1.23363 1.19933 1.17007 1.1567 1.14836 1.14381 1.14106 1.13849 1.13716 12.9159 323.586",
    "CAPP(25, 3, 3)": "1.29945 1.23544 1.19583 1.17277 1.15792 1.14934 1.14354 1.14022 1.13779 1.13639 16.9957 769.042",
}


def row(name: str, moments: np.ndarray) -> None:
    errors = abs(moments / TRACE - 1)
    print(f"| {name} | {errors[:10].max():.2%} | {errors[10]:.2%} | {errors[11]:.2%} |")


if __name__ == "__main__":
    print("| model | worst error of the ten lags | error of v(2, 2, 1) | error of v(3, 3, 1) |\n|---|---|---|---|")
    for name, figures in PUBLISHED.items():
        row(f"published {name}", np.array(figures.split(), float))
    model = jt.design("phase-type", moments=dict(zip(ORDERS, TRACE, strict=True)))
    row("our CAPP(25, 5, 5)", np.asarray(model.joint_moments(ORDERS), float))
