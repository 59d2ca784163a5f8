"""Requests to a language model that reuse the opening blocks of earlier prompts."""

from typing import NamedTuple

import equinox as eqx

from jtraffic import limits
from jtraffic.engine.parameters import count, require
from jtraffic.models.wrappers.base import Annotation
from jtraffic.naming import tokens

OCTAVES = limits.PREFIX_HISTORY.bit_length()


class Reuse(NamedTuple):
    """How one request of a trace reused blocks. Its parent is the last request that held its deepest shared block."""

    blocks: int
    shared: int
    lag: int  # requests since the parent
    parent_spare: int  # the parent's whole blocks beyond the shared ones
    parent_shared: int  # what the parent had itself taken from others
    common: int  # opening blocks that others have used since the parent, such as a system prompt
    turn: int  # 1 if it is the next turn of the parent's conversation


class Prefixed(Annotation):
    """The streams are the inner model's. A writer gives each request the reuse of a random example of its length.

    `examples[i]` holds the `Reuse` of requests with up to `edges[i]` blocks of `block` tokens, and the last the rest.
    `recency[j]` is the share of the reused blocks that were last held at most 2^j requests before.
    """

    block: int = eqx.field(static=True)
    edges: tuple[int, ...] = eqx.field(static=True)
    examples: tuple[tuple[tuple[int, ...], ...], ...] = eqx.field(static=True)
    recency: tuple[float, ...] = eqx.field(static=True)

    def summary(self) -> str:
        return f"{self.model.summary()}; prompts share prefixes, in blocks of {self.block} tokens"

    def check(self) -> None:
        tokens.token_channels(self.channels, self.labels, "the reuse of prefixes")
        count("the tokens in a block", self.block, 1, limits.PROMPT_TOKENS)
        edges = [count("a length of prompts", edge, 0) for edge in self.edges]
        classes = edges == sorted(edges) and len(self.examples) == len(edges) + 1 and all(self.examples)
        require(classes, "the reuse of prefixes needs examples for each class of lengths")
        shares = len(self.recency) == OCTAVES and all(0 <= share <= 1 for share in self.recency)
        require(shares, f"the recency of reused blocks needs {OCTAVES} shares")
        for example in (Reuse(*numbers) for group in self.examples for numbers in group):
            for name, number in example._asdict().items():
                count(f"an example's {name}", number, int(name in ("blocks", "lag")))
