"""Share streams among the processes that `jax.distributed.initialize` has joined, and let them finish together."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jtraffic.engine.parameters import require


def own_streams(streams: int) -> range:
    """This process's run of the streams, counted from 0."""
    index, processes = jax.process_index(), jax.process_count()
    require(streams >= processes, f"{processes} processes cannot share {streams}; ask for at least a stream each")
    return range(streams * index // processes, streams * (index + 1) // processes)


@contextmanager
def together(job: Any) -> Iterator[Callable[[list[Path]], None]]:
    """Check that every process has this job, a pytree. Yield what each calls just before its files take their names.

    That call returns only when all processes have written their parts, and have removed the files that these replace:
    however a process dies, a new part never stands beside an old one.
    """
    digest = hashlib.sha256(repr([np.asarray(leaf).tolist() for leaf in jax.tree.leaves(job)]).encode()).digest()
    digests = _gather(np.frombuffer(digest, np.uint32))
    require((digests == digests[0]).all(), "the processes differ in model, key or options; give all of them the same")
    answered = False

    def agree(fine: bool) -> None:
        nonlocal answered
        answered = True
        failed = np.flatnonzero(~_gather(np.array([fine])))
        if fine and len(failed):
            raise ConnectionError(f"process {failed[0]} could not write its part, so no part was kept")

    def ready(paths: list[Path]) -> None:
        agree(True)
        for path in paths:
            path.resolve().unlink(missing_ok=True)
        agree(True)

    try:
        yield ready
    except Exception:
        if not answered:
            with suppress(ConnectionError):
                agree(False)
        raise


def _gather(row: np.ndarray) -> np.ndarray:
    """The rows of all processes."""
    try:
        return np.asarray(multihost_utils.process_allgather(row))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(f"another process has stopped or cannot be reached ({error})") from None
