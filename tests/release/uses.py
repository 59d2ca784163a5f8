"""What programs get from the sample files besides plain streams: keys, loads in slots of time, and forecasts."""

import functools
from pathlib import Path

import jax
import numpy as np

import jtraffic as jt

MODEL_FILES = Path(__file__).parents[1] / "storage" / "model_files"
KEYED_FILES = Path(__file__).parent / "0.4.0" / "keyed"  # of the workloads of tests/keyed.py
SEED = 7


@functools.cache
def sample(name):
    """The model of a sample file, such as `v1/tarma`."""
    return jt.load(MODEL_FILES / f"{name}.json")


def _keyed(name, **options):
    """The later events come from a second block."""
    model = jt.load(KEYED_FILES / f"{name}.json")
    blocks = list(jt.stream_keyed(model, jax.random.key(SEED), streams=2, block=100, length=200, **options))
    return {name: np.hstack([block[name] for block in blocks])[:, ::5] for name in blocks[0]}


def _whole_keyed(name):
    found = jt.generate_keyed(sample(f"v1/{name}"), jax.random.key(SEED), streams=2, length=200)
    return {name: values[:, ::5] for name, values in found.items()}


def _slots(name, seconds):
    loads = jt.generate_slots(sample(f"v1/{name}"), jax.random.key(SEED), streams=2, slots=24, seconds=seconds)
    return dict(enumerate(np.moveaxis(loads, -1, 0)))


def _environment(name, seconds):
    environment, loads = jt.environment(sample(f"v1/{name}"), seconds), []
    state = environment.reset(jax.random.key(SEED))
    for _ in range(24):
        state, load = environment.step(state)
        loads.append(load)
    return dict(zip(environment.names, np.transpose(loads), strict=True))


def _forecast(name):
    model = sample(f"v1/{name}")
    waves = 1 + np.sin(np.arange(64)[:, None] * np.arange(1, len(model.channels) + 1)) / 2
    history = jt.Trace(model.channels, np.asarray(model.mean(), float) * waves)
    ahead = jt.forecast(model, history, jax.random.key(SEED), streams=2, length=128)
    return dict(zip(model.channels, np.moveaxis(ahead[:, ::4], -1, 0), strict=True))


# Each gives arrays by name.
USES = {
    "keys of a shop": functools.partial(_keyed, "shop"),
    "keys of a disk, shared": functools.partial(_keyed, "disk", shared_objects=True),
    "keys of flows": functools.partial(_keyed, "flows"),
    "keys in one array": functools.partial(_whole_keyed, "keyed"),
    "keys of journeys": functools.partial(_whole_keyed, "journeys"),
    "keys of a disk with zones": functools.partial(_whole_keyed, "zoned_disk"),
    "slots from an instant": functools.partial(_slots, "levelled", 0.3),
    "slots of a pole bank": functools.partial(_slots, "bank", 20.0),
    "environment of a pole bank": functools.partial(_environment, "bank", 20.0),
    "forecast of tarma": functools.partial(_forecast, "tarma"),
    "forecast of an mmpp": functools.partial(_forecast, "modulated_poisson"),
    "forecast of a default fit": functools.partial(_forecast, "banked"),
}
