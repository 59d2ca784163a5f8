"""Fit a small model to one traffic trace, then generate thousands of streams that load a queue as it does."""

import lazy_loader

from jtraffic.engine.parallel import forks as _forks  # noqa: F401 (it must be there before a fork, to notice it)

# The stub beside this file lists the public names. Each loads on first use, so reading a trace imports no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.5.0"
