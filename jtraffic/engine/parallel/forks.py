"""Refuse to run in a forked process, where JAX would wait for ever on threads that the fork did not copy."""

import os
import sys

from jtraffic.errors import InputError

_inherited_jax = False


def refuse_if_forked() -> None:
    if _inherited_jax:
        raise InputError(
            "this process was forked from one that had started JAX, and JAX would hang here. Start workers afresh, as "
            'with DataLoader(..., multiprocessing_context="spawn"), or generate in the main process, with num_workers=0'
        )


def _note_fork() -> None:
    """A fork before JAX has started its back end does no harm. JAX has no public way to ask whether it has."""
    global _inherited_jax
    _inherited_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
