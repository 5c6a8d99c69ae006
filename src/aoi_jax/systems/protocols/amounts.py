"""The values of a protocol's rates, levels and chances, and how they move with its parameters."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from aoi_jax._jax.tracing import Array, Host, add_at, is_traced, xp
from aoi_jax.systems import expressions
from aoi_jax.systems.expressions import Expression
from aoi_jax.systems.protocols.event import Amount
from aoi_jax.systems.protocols.listing import Listing


def expression(amount: Amount, names: Collection[str]) -> Expression:
    """An amount in the parameters of these names."""
    return expressions.parsed(amount, names) if isinstance(amount, str) else amount


def chance_expressions(listing: Listing, names: Collection[str]) -> list[Expression]:
    """Every chance. One that was left out is 1 less the others of its event."""
    found = []
    for choice in listing.choices:
        given = [expression(one, names) for one in choice if one is not None]
        start: Expression = 1.0
        rest = functools.reduce(lambda left, one: ("-", left, one), given, start)
        found += given + [rest] * (None in choice)
    return found


def value(formula: Expression, params: Mapping[str, Any]) -> Any:
    """Of an expression. To divide by 0 gives inf, which is a rate like any other."""
    if isinstance(formula, str):
        return params[formula]
    own = {name: params[name] for name in expressions.names(formula)}
    with np.errstate(all="ignore"):
        if is_traced(own):
            return expressions.value(formula, own, float)
        return expressions.value(formula, {n: np.float64(v) for n, v in own.items()}, np.float64)


def evaluated(amounts: Sequence[Amount | None], params: Mapping[str, Any]) -> Array:
    """Numbers and expressions as one array. None counts as 0."""
    texts = dict.fromkeys(one for one in amounts if isinstance(one, str))
    index = {text: number for number, text in enumerate(texts)}
    named = np.array([index[one] if isinstance(one, str) else -1 for one in amounts], int)
    plain = np.array([amount if isinstance(amount, float) else 0 for amount in amounts], float)
    values = [value(expression(text, params), params) for text in texts]
    return xp.where(named < 0, plain, xp.stack([*values, 0.0])[named])


def chances(listing: Listing, params: Mapping[str, Any]) -> Array:
    """Every chance, with the rest for each one that was left out."""
    amounts = [chance for choice in listing.choices for chance in choice]
    given = evaluated(amounts, params)
    choice = choice_of(listing)
    rest = 1 - add_at(len(listing.choices), choice, given)[choice]
    rest = xp.where(xp.abs(rest) < 1e-15, 0, rest)
    return xp.where(np.array([amount is None for amount in amounts], bool), rest, given)


def choice_of(listing: Listing) -> Host:
    """For each chance, the index of the set of chances that it belongs to."""
    return np.repeat(np.arange(len(listing.choices)), np.diff(listing.first_chance))


def slope(formula: Expression, name: str, params: Mapping[str, Any]) -> Any:
    """How fast an expression moves with one parameter."""
    return value(expressions.derivative(formula, name), params)
