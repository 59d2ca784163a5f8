"""`jt.mix`: check the sources, and bring them to common names and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import ArrayLike

from jtraffic.engine.parameters import is_traced, numbers, parts_of, require
from jtraffic.engine.promotion import standard_promotion
from jtraffic.latent.banked.process import BankTextured
from jtraffic.models.base import Model
from jtraffic.models.stacking import with_equal_tables
from jtraffic.models.timing.dates import in_step
from jtraffic.models.wrappers.mix.model import LargeMix, Mix, check_count
from jtraffic.models.wrappers.scaled import at_rate
from jtraffic.naming import tokens

_FEW = 16  # sources; more get tables of one size, so that they fall into few groups


@standard_promotion
def mix(
    models: Sequence[Model] | Mapping[str, Model],
    rates: ArrayLike | Any | None = None,
    *,
    names: Sequence[str] | None = None,
) -> Model:
    """Independent sources of events as one model, whose streams are in order of time.

    The mix has the channels of all its sources, and the text channel `source`. A channel that a source lacks is 0, or
    an empty label. Input and output tokens are matched whatever their names, and take those of the first source.

    Args:
        models: Models with the channel `gap`, or a dictionary of them by name.
        rates: Events a second for each. By default each keeps its own. A source at 0 is left out.
        names: The labels of the sources; by default 1, 2 and so on.

    Returns:
        A model like any other, which is differentiable in `rates`.

    Raises:
        InputError: If a model has no times, or the rates or names do not match the models.

    Example:
        >>> import jtraffic as jt
        >>> both = jt.mix({"chat": jt.load("llm-4"), "batch": jt.load("llm-batched-4")}, rates=[15, 5])
        >>> both.labels["source"], round(1 / float(both.mean()[0]))
        (('chat', 'batch'), 20)
    """
    if isinstance(models, Mapping):
        names = [*models] if names is None else names
        models = [*models.values()]
    listed = isinstance(models, list | tuple) and models and all(isinstance(model, Model) for model in models)
    require(listed, "mix takes a list of models, as in jt.mix([chat, batch], rates=[15, 5])")
    names = [str(number + 1) for number in range(len(models))] if names is None else list(names)
    require(len(names) == len(models), f"there are {len(models)} models and {len(names)} names; give one for each")
    for model, name in zip(models, names, strict=True):
        require("gap" in model.channels, f"{name} has no channel gap; jt.superpose adds up models of load per slot")
    kept = list(range(len(models)))
    if rates is not None:
        rates = numbers("rates", rates)
        require(rates.shape == (len(models),), f"there are {len(models)} models and {rates.size} rates; give one each")
        require(is_traced(rates) or (rates.min() >= 0 < rates.max()), "rates must be 0 or more, and not all 0")
        kept = [index for index in range(len(models)) if is_traced(rates) or rates[index] > 0]
    check_count([models[index] for index in kept])
    models, names, large = [models[index] for index in kept], [names[index] for index in kept], len(kept) > _FEW
    models = in_step(models)
    if large and not is_traced(models):
        models = with_equal_tables(models)
    if rates is not None:
        models = [at_rate(model, rates[index]) for model, index in zip(models, kept, strict=True)]
    is_stacked = large and any(parts_of(models, BankTextured))
    mixed = (LargeMix if is_stacked else Mix)(models, tuple(names), _common_names(models))
    mixed.check()
    return mixed


def _common_names(models: Sequence[Model]) -> tuple[tuple[str, ...], ...]:
    roles = [tokens.find_channels(model.channels, model.labels) for model in models]
    first = next((pair for pair in roles if pair), ())
    columns = []
    for model, pair in zip(models, roles, strict=True):
        renamed = dict(zip(pair, first, strict=True)) if pair else {}
        own = tuple(renamed.get(name, name) for name in model.channels)
        columns.append(own if len(set(own)) == len(own) else model.channels)
    return tuple(columns)
