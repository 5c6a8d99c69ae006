"""The grid of ``sweep(over=)``: a row for every combination of some values."""

import inspect
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from aoi_jax import checks
from aoi_jax.files import shapes
from aoi_jax.files.changes import changed
from aoi_jax.files.grid import MAX_ROWS, Grid
from aoi_jax.shs.model import Model
from aoi_jax.simulation.job import simulable
from aoi_jax.systems.accept import is_described
from aoi_jax.systems.channels import policies
from aoi_jax.systems.channels.policies import Policy
from aoi_jax.systems.distributions import Distribution
from aoi_jax.systems.system import System


def combinations(base: Any, over: Mapping[str, Iterable[Any]], policy: Policy | None) -> Grid:
    """The rows, with the last name varying fastest. The swept values are their labels."""
    if not isinstance(over, Mapping) or not over or not all(isinstance(name, str) for name in over):
        raise ValueError('over must be a dict of lists, as in {"arrival_rate": [0.2, 0.5]}.')
    if not (is_described(base) or isinstance(base, Model) or callable(base)):
        raise ValueError(
            "over needs one system, or a function that builds one, in place of a grid."
        )
    lists = {name: _values(name, values) for name, values in over.items()}
    checks.count(
        "the number of combinations in over", math.prod(map(len, lists.values())), 1, MAX_ROWS
    )
    grid = Grid([], [], [])
    for values in itertools.product(*lists.values()):
        changes = dict(zip(lists, values, strict=True))
        grid.labels.append({name: _label(name, value) for name, value in changes.items()})
        grid.places.append(
            ", ".join(f"{name}={label!r}" for name, label in grid.labels[-1].items())
        )
        with checks.at(grid.places[-1]):
            grid.lines.append(_built(base, changes, policy))
    return grid


def _built(base: Any, changes: dict[str, Any], policy: Policy | None) -> System:
    if not callable(base):
        return changed(simulable(base, changes.get("policy", policy)), changes)
    signature = inspect.signature(base)
    if "policy" not in signature.parameters:
        policy = changes.pop("policy", policy)
    try:
        signature.bind(**changes)
    except TypeError as error:
        raise ValueError(f"the function takes {signature}, which does not fit: {error}.") from None
    return simulable(base(**changes), policy)


def _values(name: str, values: object) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    listed = list(itertools.islice(values, MAX_ROWS + 1))
    checks.count(f"the number of values of {name}", len(listed), 1, MAX_ROWS)
    return [value.tolist() if hasattr(value, "tolist") else value for value in listed]


def _label(name: str, value: Any) -> Any:
    """A number or a text, as a table and a CSV file can hold it."""
    if isinstance(value, Distribution):
        return shapes.describe(value)
    if name == "policy" or callable(value):
        return policies.name_of(value)
    return value if isinstance(value, str | int | float | np.number) else str(value)
