"""What every latent process offers."""

import abc

from jtraffic.process import Process


class Latent(Process):
    """A stationary process whose every column is a standard Gaussian."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abc.abstractmethod
    def summary(self) -> str:
        """Its structure and size, in a few words."""
