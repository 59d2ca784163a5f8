"""What the default's process offers to `jt.observe`, `jt.forecast` and `jt.log_prob`."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jtraffic.filtering.scores import Scores
from jtraffic.latent.banked.filter.density import filtered
from jtraffic.latent.banked.filter.resumed import Resumed
from jtraffic.latent.banked.filter.tracking import Tracked, Tracker
from jtraffic.latent.base import Latent


class Filtered(Latent):
    """The base of `BankTextured`, and of nothing else."""

    def why_no_filter(self, density: bool) -> None:
        return None

    def prior(self: Any) -> Tracked:
        return Tracker.of(self).prior()

    def filter(self: Any, belief: Tracked, seen: Scores, count: Int[Array, ""]) -> tuple[Any, Float[Array, " rows"]]:
        seen = jax.tree.map(lambda leaf: leaf.T[np.argsort(self.columns)], seen)
        return filtered(Tracker.of(self), belief, seen, count)

    def given(self: Any, belief: Tracked) -> tuple[Latent, None]:
        return Resumed.of(self, belief), None
