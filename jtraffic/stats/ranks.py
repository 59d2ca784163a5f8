"""Values by their rank, which no monotone change of unit alters."""

import numpy as np
import scipy.special


def normal_scores(values: np.ndarray) -> np.ndarray:
    return scipy.special.ndtri(np.apply_along_axis(_middle_ranks, 0, values) / len(values))


def _middle_ranks(column: np.ndarray) -> np.ndarray:
    """From 0.5 on, and shared by ties. `scipy.stats` has this too, but takes a second to import."""
    _, kinds, counts = np.unique(column, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[kinds]
