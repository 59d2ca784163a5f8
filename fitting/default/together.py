"""Train the networks of many default fits in one batched descent.

A fit decides as it goes how many networks it needs, and of what shape. So each fit runs on a thread of its own, one at
a time, until it asks for a network or ends. Then all that were asked for train together, and the fits go on.
"""

import contextvars
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jtraffic.engine.parallel import devices
from jtraffic.fitting.default import network
from jtraffic.fitting.default.network import Training
from jtraffic.latent.textured.reference import Layers
from jtraffic.models.base import Model


def fit_together(fits: Sequence[Callable[[], Model]], mesh: Mesh | None) -> list[Model]:
    running, models = {index: _Paused(fit) for index, fit in enumerate(fits)}, dict[int, Model]()
    answers: dict[int, Layers | None] = dict.fromkeys(running)
    try:
        while answers:
            by_shape: dict[Any, dict[int, Training]] = {}
            for index, answer in sorted(answers.items()):
                if isinstance(outcome := running[index].resume(answer), Model):
                    models[index] = outcome
                else:
                    by_shape.setdefault(tuple(map(np.shape, jax.tree.leaves(outcome))), {})[index] = outcome
            answers = {}
            for asked in by_shape.values():
                answers.update(zip(asked, _trained(list(asked.values()), mesh), strict=True))
    finally:
        for fit in running.values():
            fit.abandon()
    return [models[index] for index in range(len(fits))]


class _Abandoned(BaseException):
    """Ends a fit whose result is no longer wanted."""


class _Paused:
    """A fit that stops whenever it needs a network trained."""

    def __init__(self, fit: Callable[[], Model]) -> None:
        self._answers: SimpleQueue[Layers | None] = SimpleQueue()
        self._outcome: Future[Model | Training] = Future()
        work = functools.partial(self._run, fit, jax.dtypes.canonicalize_dtype(np.float64) == np.float64)
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)

    def resume(self, answer: Layers | None) -> Model | Training:
        """Run until the fit ends or asks again. The first call starts it, and has no answer to give."""
        self._outcome = Future()
        if answer is None:
            self._thread.start()
        else:
            self._answers.put(answer)
        return self._outcome.result()

    def abandon(self) -> None:
        self._answers.put(None)

    def _run(self, fit: Callable[[], Model], wide: bool) -> None:
        network.trainer.set(self._ask)
        try:
            with jax.enable_x64(wide):  # such settings belong to a thread
                model = fit()
        except _Abandoned:
            return
        except Exception as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(model)

    def _ask(self, training: Training, progress: Callable[[float], None]) -> Layers:
        self._outcome.set_result(training)
        if (answer := self._answers.get()) is None:
            raise _Abandoned
        return answer


def _trained(asked: list[Training], mesh: Mesh | None) -> list[Layers]:
    filled = asked + asked[:1] * (-len(asked) % devices.device_count(mesh))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
    layers = devices.collect(network.train_many(batch if mesh is None else devices.spread(batch, mesh)))
    return [Layers._make(leaf[index] for leaf in layers) for index in range(len(asked))]
