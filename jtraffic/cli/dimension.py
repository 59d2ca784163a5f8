"""`jtraffic dimension`: the link rate, the buffer or the number of servers that meets a target."""

from typing import Any

import click

from jtraffic.cli import printable
from jtraffic.errors import InputError
from jtraffic.naming.vocabulary import work_channel


@click.command()
@click.argument("source", metavar="MODEL")
@click.option("--delay", type=float, metavar="S", help="Target: seconds in the system. Finds the rate, or the servers.")
@click.option("--quantile", type=float, default=0.99, show_default=True, help="The share of events within --delay.")
@click.option("--loss", type=float, metavar="SHARE", help="Target: share of events dropped. Needs --buffer or --rate.")
@click.option("--buffer", type=float, metavar="SIZE", help="Room in units of size, such as bytes. Finds the rate.")
@click.option(
    "--rate", type=float, metavar="SIZE/S", help="What one server does a second. Finds the buffer, or the servers."
)
@click.option("--servers", type=int, metavar="N", help="Servers behind the one queue. The rate is that of each.")
@click.option("--service", metavar="FORMULA", help="Seconds at a server, such as '0.05 + 0.0002*input + output/50'.")
@click.option("--mean", is_flag=True, help="Aim --delay at the mean, in place of a quantile.")
@click.option("--streams", type=int, default=64, show_default=True, metavar="N", help="Streams to try.")
@click.option("--length", type=int, default=100_000, show_default=True, metavar="T", help="Events in each stream.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="K", help="Seed of the streams.")
def command(
    source: str,
    seed: int,
    delay: float | None,
    loss: float | None,
    buffer: float | None,
    rate: float | None,
    servers: int | None,
    quantile: float,
    mean: bool,
    **traffic: Any,
) -> None:
    """Find the link rate, buffer or number of servers that meets a target.

    With --delay and the speed of a server (--service or --rate), it finds how many are needed. With --servers as well,
    it finds how fast they must be.
    """
    timed = traffic["service"] is not None
    by_delay = delay is not None and loss is None and buffer is None and (rate is None or servers is None)
    by_loss = loss is not None and delay is None and ((buffer is None) != (rate is None) or (timed and buffer is None))
    if not (by_delay or by_loss):
        raise InputError(
            "give --delay, or --loss with --buffer, or --loss with --rate; --delay takes --rate or --servers, not both"
        )

    import jax

    import jtraffic as jt
    from jtraffic.engine.xla.cache import enable_compilation_cache

    enable_compilation_cache()
    model, key, share = jt.load(source), jax.random.key(seed), None if mean else quantile
    work = "seconds of service" if timed else f"units of {name}" if (name := work_channel(model.channels)) else "events"
    if delay is not None and servers is None and (timed or rate is not None):
        need = jt.server_count(model, key, delay=delay, quantile=share, rate=rate, **traffic)
        click.echo(f"servers: {need.median}; nine streams in ten need from {need.low} to {need.high}")
        return
    traffic["servers"] = 1 if servers is None else servers
    if loss is not None and buffer is None:
        title, unit = "buffer", work
        need = jt.buffer_size(model, key, rate=1.0 if rate is None else rate, loss=loss, **traffic)
    else:
        title, unit = ("speed", "times that of --service") if timed else ("rate", f"{work} a second")
        unit += f" for each of {servers} servers" * (traffic["servers"] > 1)
        need = jt.link_rate(model, key, delay=delay, quantile=share, loss=loss, buffer=buffer, **traffic)
    median, low, high = (f"{float(f'{figure:.4g}'):.12g}" for figure in (need.median, need.low, need.high))
    click.echo(printable(f"{title}: {median} {unit}; nine streams in ten need from {low} to {high}"))
