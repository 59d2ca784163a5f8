"""Fit sessions or flows, with pauses that are right in seconds at the inner model's gaps."""

import numpy as np
import polars as pl

from jtraffic.fitting.entities.calibration import calibrated
from jtraffic.fitting.entities.cohorts import fit_population
from jtraffic.models.entities.catalogue import Catalogue
from jtraffic.models.entities.population import Population
from jtraffic.models.entities.sessions import SMALL_PACKET, Sessions, SessionStream
from jtraffic.stats import reuse
from jtraffic.stats.reuse import History

_SIMULATED_EVENTS = 2**22  # in all rounds of the calibration together, though a long trace still gets two


def fit_sessions(
    column: str, keys: np.ndarray, gaps: np.ndarray | None, samples: list[np.ndarray], packets: pl.DataFrame | None
) -> Sessions:
    """`samples` are gaps of the inner model. For flows, `packets` has each one's protocol, port, reply and size."""
    history = History(keys)
    traits = np.zeros((len(history.counts), 0)) if packets is None else _flow_traits(history, packets)
    population = fit_population(history, np.zeros(len(history.counts), np.int64), traits)

    def pauses(population: Population) -> np.ndarray:
        catalogue, found = Catalogue(population, (0,)), []
        for number, sample in enumerate(samples):
            slots, generations = SessionStream(catalogue, number).take(len(keys))
            previous = reuse.previous_requests(generations * len(catalogue) + slots)
            found.append(reuse.pauses(previous, np.resize(sample, len(keys))))
        return np.concatenate(found)

    if gaps is not None:
        rounds = int(np.clip(_SIMULATED_EVENTS // (len(keys) * len(samples)), 2, 10))
        population = calibrated(population, reuse.pauses(history.previous, gaps), pauses, rounds)
    return Sessions(column, population, packets is not None)


def _flow_traits(history: History, packets: pl.DataFrame) -> np.ndarray:
    """A row of `FlowTraits` for each flow."""
    protocol, port, reply, sizes = (packets[name].to_numpy() for name in ("protocol", "port", "reply", "size"))
    replies = np.bincount(history.keys, reply)
    shares = [
        np.rint(100 * np.bincount(history.keys, reply & kind) / np.maximum(np.bincount(history.keys, kind), 1))
        for kind in (sizes < SMALL_PACKET, sizes >= SMALL_PACKET)
    ]
    two_way = (replies > 0) & (replies < history.counts)
    return np.column_stack([protocol[history.firsts], two_way, port[history.firsts], *shares]).astype(float)
