"""`--device`: where a command computes. Starting a GPU and compiling for it takes longer than most commands last."""

import functools
import os
import sys
from typing import Any

import click

from jtraffic.engine.parallel.cores import cores
from jtraffic.errors import require

# A core makes about so many events of `ethernet-3` in the 15 s that are allowed for a GPU's first result.
_EVENTS_A_CORE = 5 * 10**7
# Files are written stream after stream. Of longer ones, a card would get too few at a time to be kept busy.
LONGEST_ON_A_GPU = 2**18
_USED = "jtraffic.device"

plain_device_option = functools.partial(
    click.option,
    "--device",
    type=click.Choice(["cpu", "gpu"], case_sensitive=False),
    help="Where to compute. By default only a large `generate` takes a GPU.",
)
device_option = plain_device_option(expose_value=False, callback=lambda context, option, asked: use_device(asked))


def spare_the_gpu(asked: str | None = None, streams: int = 1, length: float = 1) -> None:
    """Before JAX is imported: keep it from starting a GPU that a job of at most this size will not use."""
    if "jax" in sys.modules:
        return
    if asked == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif asked is None and not _is_large(streams, length):
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def use_device(asked: str | None, streams: int = 1, length: float = 1) -> None:
    """Compute on the device that was asked for, or else on the one that suits so many streams of this length."""
    context = click.get_current_context()
    if context.resilient_parsing:
        return
    context.meta[_USED] = True
    spare_the_gpu(asked, streams, length)
    if "jax" not in sys.modules and os.environ.get("JAX_PLATFORMS") == "cpu" and asked != "gpu":
        return

    import jax

    from jtraffic.engine import backend

    wanted = asked or (jax.default_backend() if _is_large(streams, length) or not _devices("cpu") else "cpu")
    if wanted != backend.platform():
        require(_devices(wanted), _missing(wanted))
        context.find_root().call_on_close(functools.partial(_set_default, jax.default_device.value))
        _set_default(wanted)


def use_the_cache() -> None:
    """Keep compiled programs for the next command. This imports JAX, so it comes after the checks that need none."""
    from jtraffic.engine.xla.cache import enable_compilation_cache

    enable_compilation_cache()


def say_device(*_: Any) -> None:
    """After a command that has the flag. So a refusal stays one line."""
    if click.get_current_context().meta.get(_USED):
        from jtraffic.engine import backend

        click.echo(f"device: {backend.description()}", err=True)


def _is_large(streams: int, length: float) -> bool:
    return length <= LONGEST_ON_A_GPU and streams * length > _EVENTS_A_CORE * cores()


def _set_default(platform: Any) -> None:
    """For every thread."""
    import jax

    jax.config.update("jax_default_device", platform)


def _devices(platform: str) -> list[Any]:
    import jax

    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


def _missing(platform: str) -> str:
    complaint = f"--device is {platform}, but JAX finds no {platform.upper()} here"
    if allowed := os.environ.get("JAX_PLATFORMS"):
        return f"{complaint}, as JAX_PLATFORMS is {allowed}; unset that"
    return f"{complaint}; install jtraffic[cuda13], or jtraffic[cuda12] for an older driver, or give --device cpu"
