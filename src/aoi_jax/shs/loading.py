"""A model as a TOML file. The file is data: names are looked up, and nothing is evaluated."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from aoi_jax import checks
from aoi_jax.checks import at
from aoi_jax.files import reading
from aoi_jax.files.reading import FilePath, required
from aoi_jax.shs.model import Model, checked_rate

_KEYS = ("variables", "rates", "states", "transitions")
_TRANSITION_KEYS = ("from", "to", "rate", "reset")


def load(path: FilePath, rates: Mapping[str, Any] | None = None) -> Model:
    """Read a model from a TOML file.

    Args:
        path: The file.
        rates: New values for some of its named rates. They may be traced.

    Raises:
        ValueError: For a file that cannot be read or is no model, naming the key.

    >>> load("examples/tandem.toml")
    <Model: 4 states, 3 variables, 8 links>
    """
    return from_content(path, None, rates)


def from_content(
    path: FilePath, content: dict[str, Any] | None, rates: Mapping[str, Any] | None
) -> Model:
    """``load``, for a file whose ``content`` may have been read already."""
    with at(path):
        content = reading.table(
            reading.read_toml(path, None) if content is None else content, _KEYS
        )
        variables = _list("variables", required(content, "variables"))
        if not all(isinstance(name, str) for name in variables):
            raise ValueError('variables must be names in quotes, as in ["x0", "x1"].')
        variables = [name.strip().lower() for name in variables]
        with at("rates"):
            named = reading.table(content.get("rates", {}))
            for name, value in (rates or {}).items():
                named[checks.choice("rate", name, named)] = value
            named = {name: checked_rate(name, value) for name, value in named.items()}
        states = required(content, "states")
        with at("states"):
            states = reading.table(states)
            for name, slopes in states.items():
                _one_each(name, checks.times(name, slopes), variables)

        transitions = []
        labels = []
        for number, entry in enumerate(_list("transitions", required(content, "transitions")), 1):
            with at(f"transition {number}"):
                entry = reading.table(entry, _TRANSITION_KEYS)
                ends = [
                    checks.choice("state", str(required(entry, k)), states) for k in ("from", "to")
                ]
                rate = required(entry, "rate")
                labels.append(checks.choice("rate", rate, named) if isinstance(rate, str) else "")
                rate = checked_rate("rate", named[labels[-1]] if labels[-1] else rate)
                transitions.append((*ends, rate, _reset(required(entry, "reset"), variables)))
        model = Model(list(states.values()), transitions, states=list(states), variables=variables)
    names = model._table.names._replace(rates=tuple(labels))
    return Model.tree_unflatten(dataclasses.replace(model._table, names=names), (model.rates,))


def _list(key: str, value: object) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise ValueError(f"{key} must be a list of at least one entry, not {value!r}.")
    return value


def _one_each(name: str, values: Any, variables: list[str]) -> None:
    if len(values) != len(variables):
        raise ValueError(
            f"{name} has {len(values)} values. Give one for each variable: {', '.join(variables)}."
        )


def _reset(value: object, variables: list[str]) -> dict[str, str | None]:
    """In a file, a variable goes by its name, and 0 means zero."""
    if isinstance(value, list):
        _one_each("reset", value, variables)
        value = dict(zip(variables, value, strict=True))
    with at("reset"):
        origins = {
            checks.choice("variable", name, variables): checks.choice(
                "value", str(origin), [*variables, "0"]
            )
            for name, origin in reading.table(value).items()
        }
    return {name: None if origin == "0" else origin for name, origin in origins.items()}
