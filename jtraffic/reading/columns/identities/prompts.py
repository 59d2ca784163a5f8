"""The hashes of prompts' blocks, and their sessions, which a trace carries beside its channels."""

from dataclasses import replace

import numpy as np
import polars as pl

from jtraffic.reading.columns.roles import Roles
from jtraffic.reading.table import HASHES, RawTable
from jtraffic.trace import Trace

_SESSIONS = ("session_id", "conversation_id")


def claim_column(table: RawTable, roles: Roles) -> None:
    if _has_hashes(table):
        roles.left_out.pop(HASHES, None)


def _has_hashes(table: RawTable) -> bool:
    return HASHES in table.frame.columns and isinstance(table.frame[HASHES].dtype, pl.List)


def with_prompts(trace: Trace, table: RawTable, good: pl.Series, rows: np.ndarray | slice) -> Trace:
    if not _has_hashes(table):
        return trace
    sessions = [pl.col(name).alias("session_id") for name in [table.first_of(*_SESSIONS)] if name]
    note = f"{HASHES}: no channel, but a fit learns from them how prompts share prefixes"
    return replace(trace, prompts=table.frame.select(HASHES, *sessions).filter(good)[rows], notes=(*trace.notes, note))
