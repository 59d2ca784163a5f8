"""One stream as a web server's access log, in the combined format of Apache and nginx."""

import re
from collections.abc import Iterable
from typing import IO

import numpy as np
import polars as pl

from jtraffic.models.base import origin_of
from jtraffic.writing.background import from_polars
from jtraffic.writing.events import Events
from jtraffic.writing.flows import TEST_NETWORK, TEST_NETWORK_ADDRESSES
from jtraffic.writing.formats.web.requests import web_requests
from jtraffic.writing.settings import Settings

_START = 946_684_800  # 1 January 2000, unless the model was placed


def write(file: IO[bytes], batches: Iterable[Events], settings: Settings) -> None:
    """Times are whole seconds. A session has an address of 198.18.0.0/15, and its key as the user's name."""
    start = int((origin_of(settings.request.model).start or (_START,))[0])
    for events, frame in web_requests(batches, settings):
        sizes = settings.whole(events.channels.get("size", np.zeros(len(frame))), "size")
        address = TEST_NETWORK + 1 + pl.col("session").fill_null(events.stream) % (TEST_NETWORK_ADDRESSES - 3)
        line = pl.format(
            '{}.{}.{}.{} - {} [{} +0000] "{} {} HTTP/1.1" {} {} "-" "{}"',
            *(address // 2**shift % 256 for shift in (24, 16, 8, 0)),
            pl.col("session").cast(pl.String).fill_null("-"),
            pl.from_epoch("second").dt.strftime("%d/%b/%Y:%H:%M:%S"),
            "method",
            "path",
            "status",
            "size",
            pl.col("agent").fill_null("-") if "agent" in frame else pl.lit("jtraffic"),
        )
        frame = frame.with_columns(second=start + events.times // 10**9, size=sizes, status=_statuses(events))
        from_polars(file, frame.select(line).write_csv, include_header=False, quote_style="never")


def _statuses(events: Events) -> pl.Series:
    """From a text channel whose name says that it holds them, or else 200."""
    for channel, labels in events.labels.items():
        if re.search("status|code", channel.casefold()):
            codes = [label if re.fullmatch("[1-5][0-9]{2}", label) else "200" for label in labels]
            return pl.Series(codes).gather(events.channels[channel].astype(int))
    return pl.repeat("200", len(events.times), eager=True)
