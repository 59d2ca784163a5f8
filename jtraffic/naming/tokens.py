"""Which channels of requests to a language model hold the input and the output tokens."""

from collections.abc import Collection, Sequence

from jtraffic.errors import InputError
from jtraffic.naming import vocabulary

_INPUT = {"input", "inputs", "context", "prompt", "prefill", "isl", "request", "req", "in"}
_OUTPUT = {"output", "outputs", "generated", "generation", "completion", "decode", "osl", "response", "resp", "out"}
_TOKENS = {"token", "tokens", "toks", "isl", "osl"}
_LENGTHS = {"length", "len"}
_AMOUNTS = {"size", "count", "num", "n", "usage"}
_TIMES = {"time", "times", "timestamp", "latency", "duration", "delay", "wait", "elapsed", "ttft", "tpot", "itl", "rtt"}
_NOT_AMOUNTS = {"per", "rate", "throughput", "id", "code", "status", "type", "cost", "price", *_TIMES}
_NOT_AMOUNTS |= set(vocabulary.UNITS)
_PARTS = {"cached", "cache", "max", "min", "reasoning", "audio"}


def find_channels(channels: Sequence[str], texts: Collection[str] = ()) -> tuple[str, str] | None:
    """The channels of input and of output tokens, if there are both. `--size` may have renamed either to `size`."""
    numeric = [name for name in channels if name not in texts]
    spare = "size" if "size" in numeric else None
    prompt, answer = _best(numeric, _INPUT, spare), _best(numeric, _OUTPUT, spare)
    return None if prompt is None or answer is None or prompt == answer else (prompt, answer)


def token_channels(channels: Sequence[str], texts: Collection[str], purpose: str) -> tuple[str, str]:
    """As `find_channels`, or an error that says what needed them."""
    if (found := find_channels(channels, texts)) is None:
        raise InputError(
            f"{purpose} needs input and output tokens, but the model has {', '.join(channels)}; "
            "fit a trace with columns such as input_length and output_length"
        )
    return found


def _best(names: Sequence[str], side: set[str], spare: str | None) -> str | None:
    """Tokens come before lengths, those before bare names, and those before `size`. Then come parts and bytes."""
    ranks = {} if spare is None else {spare: 3}
    for name in names:
        words = set(vocabulary.words(name))
        if not words & side or words & _NOT_AMOUNTS:
            continue
        if words & (_TOKENS | _LENGTHS) or words <= side | _AMOUNTS:
            ranks[name] = 4 if words & _PARTS else 0 if words & _TOKENS else 1 if words & _LENGTHS else 2
        elif not words & side <= {"in", "out"}:
            ranks[name] = 5
    return min(ranks, key=ranks.__getitem__, default=None)
