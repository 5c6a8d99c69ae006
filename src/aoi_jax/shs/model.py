"""``Model``: a piecewise linear SHS, given as the paper gives its tables."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from aoi_jax import checks, text
from aoi_jax._jax.tracing import Array, is_single
from aoi_jax.arguments import Values
from aoi_jax.shs.transitions import ZERO, Changes, Names, Transitions, require_size
from aoi_jax.systems import expressions

_MOST_VARIABLES_SHOWN = 12


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A Markov chain whose transitions reset a vector x of ages. An immutable pytree of its rates.

    Args:
        growth: One row b_q for each state: the slope of each variable there. Variable 0 is the
            monitor's age.
        transitions: ``(source, target, rate, reset)`` for each link. The reset is the 0/1 matrix A
            of ``x' = x A``; or a list of the variable that each one copies, with None for zero; or
            a dict of just those that change.
        states: Names of the states, for printing and for use in ``transitions``.
        variables: Names of the variables, likewise.

    Raises:
        ValueError: For a malformed table, naming the transition, or one past the size limit.

    >>> print(Model([[1, 1]], [(0, 0, 1.0, [0, None]), (0, 0, 0.5, {0: 1})]))
    l  q -> q'  rate       xA
    1   0 -> 0     1   [x0 0]
    2   0 -> 0   0.5  [x1 x1]
    q      b
    0  [1 1]
    """

    rates: Array
    _table: Transitions

    def __init__(
        self,
        growth: Any,
        transitions: Iterable[Sequence[Any]],
        *,
        states: Sequence[str] | None = None,
        variables: Sequence[str] | None = None,
    ) -> None:
        growth = _checked_growth(growth)
        state_index = _index("states", states, growth.shape[0])
        variable_index = _index("variables", variables, growth.shape[1])
        links = []
        rates = []
        changes = []
        if not isinstance(transitions, Iterable):
            raise ValueError("transitions must be a list of (source, target, rate, reset).")
        for link, transition in enumerate(transitions):
            try:
                if not isinstance(transition, Sequence) or len(transition) != 4:
                    raise ValueError("it must be (source, target, rate, reset).")
                links.append([_find("state", q, state_index, len(growth)) for q in transition[:2]])
                rates.append(checked_rate("its rate", transition[2]))
                reset = _changes(transition[3], variable_index, growth.shape[1])
                changes += [(link, *change) for change in reset]
            except ValueError as error:
                raise ValueError(f"transition {link + 1} (index {link}): {error}") from None
        if not links:
            raise ValueError("transitions is empty. Give at least one, or the age never resets.")
        source, target = np.array(links, np.int32).T
        require_size(int(np.sum(source != target)), growth.shape[1], "the model", "Merge states.")
        names = Names(tuple(state_index) or None, tuple(variable_index) or None)
        table = Transitions(
            growth, source, target, Changes(*np.array(changes, np.int32).reshape(-1, 3).T), names
        )
        vars(self).update(rates=checks.as_floats("rates", rates), _table=table)

    def tree_flatten(self) -> tuple[tuple[Array], Transitions]:
        """The pytree protocol."""
        return (self.rates,), self._table

    @classmethod
    def tree_unflatten(cls, table: Transitions, leaves: tuple[Array]) -> "Model":
        """The pytree protocol. Leaves may be gradients or batches, so they are not checked."""
        model = object.__new__(cls)
        vars(model).update(rates=leaves[0], _table=table)
        return model

    @property
    def growth(self) -> Array:
        """The slopes b_q, of shape (states, variables)."""
        return self._table.growth.astype(float)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return tuple(map(self._table.state_name, range(self._table.growth.shape[0])))

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables."""
        return tuple(map(self._table.variable_name, range(self._table.growth.shape[1])))

    @property
    def labels(self) -> Sequence[expressions.Expression]:
        """What the rate of each link stands for, in named numbers; or "" for a plain number."""
        return self._table.names.rates or [""] * len(self._table.source)

    @property
    def transitions(self) -> Sequence[tuple[int, int, Array, Array]]:
        """``(source, target, rate, A)`` for each link. A matrix is built when it is read."""
        return _Transitions(self)

    def with_rates(self, rates: Values) -> "Model":
        """The same table with another rate on each link."""
        return checked(Model.tree_unflatten(self._table, (checks.vector("rates", rates),)))

    def __repr__(self) -> str:
        states, variables = self._table.growth.shape
        return f"<Model: {states} states, {variables} variables, {len(self._table.source)} links>"

    def __str__(self) -> str:
        table = self._table
        if not is_single(self.rates, 1):
            return repr(self)

        def link(index: int) -> list[str]:
            rate = f"{self.rates[index]:.6g}"
            name = self.labels[index]
            ends = (table.state_name(q[index]) for q in (table.source, table.target))
            label = f"{expressions.shown(name)} = {rate}" if name else rate
            return [str(index + 1), " -> ".join(ends), label, _show_reset(table, index)]

        def state(index: int) -> list[str]:
            slopes = table.growth[index]
            shown = [f"{slope:g}" for slope in slopes[:_MOST_VARIABLES_SHOWN]]
            more = " ..." * (len(slopes) > len(shown))
            return [table.state_name(index), f"[{' '.join(shown)}{more}]"]

        links = text.table(["l", "q -> q'", "rate", "xA"], len(table.source), link, most=100)
        return links + "\n" + text.table(["q", "b"], len(table.growth), state)


class _Transitions(Sequence[Any]):
    def __init__(self, model: Model) -> None:
        self._model = model

    def __len__(self) -> int:
        return len(self._model._table.source)

    def __getitem__(self, index: Any) -> Any:
        link = range(len(self))[index]
        table = self._model._table
        if isinstance(link, range):
            return [self[one] for one in link]
        matrix = np.eye(table.growth.shape[1], dtype=np.int8)
        for variable, origins in table.reset(link).items():
            matrix[:, variable] = 0
            matrix[origins, variable] = 1
        return int(table.source[link]), int(table.target[link]), self._model.rates[link], matrix


def table_of(model: Model) -> Transitions:
    """The model without its rates."""
    return model._table


def find_state(model: Model, state: object) -> int:
    """The number of a state that is given by its number or its name."""
    count = len(model.states)
    return _find("state", state, _index("states", model._table.names.states, count), count)


@functools.singledispatch
def checked(model: object) -> Model:
    """The model that an entry point was given, or that stands for what it was given."""
    raise ValueError(
        f"model must be an shs.Model or a Protocol, not {model!r}. For a line or a network, pass "
        "shs.occupancy(line), or use exact.age(line)."
    )


@checked.register
def _(model: Model) -> Model:
    """Pytree operations can give a model any rates."""
    rates = checks.vector("rates", model.rates)
    links = len(model._table.source)
    if len(rates) != links:
        raise ValueError(f"rates has {len(rates)} values. Give one for each of the {links} links.")
    checks.require("rates", rates, checks.is_time, "finite and at least 0")
    return Model.tree_unflatten(model._table, (rates,))


def checked_rate(name: str, value: object) -> Array:
    """The rate of a transition. At 0 it is absent."""
    rate = checks.scalar(name, value)
    checks.require(name, rate, checks.is_time, "finite and at least 0")
    return rate


def _checked_growth(growth: ArrayLike) -> Array:
    growth = checks.as_floats("growth", growth)
    checks.require_concrete(
        growth, "growth cannot be traced. Pass numbers; only rates have derivatives."
    )
    if growth.ndim != 2 or growth.size == 0:
        raise ValueError(
            f"growth has shape {growth.shape}, but needs a row for each state and a column for "
            "each variable, as in [[1, 1]]."
        )
    if (state := checks.first(np.flatnonzero(~checks.is_time(growth).all(1)))) is not None:
        raise ValueError(f"growth of state {state} must be finite and at least 0: {growth[state]}.")
    return growth


def _index(kind: str, names: Sequence[str] | None, count: int) -> dict[str, int]:
    if names is None:
        return {}
    index = {str(name): place for place, name in enumerate(names)}
    if len(index) != count or len(names) != count:
        raise ValueError(f"{kind} must be {count} different names, to match growth: {names!r}.")
    return index


def _find(kind: str, value: object, index: dict[str, int], count: int) -> int:
    if isinstance(value, str) and value in index:
        return index[value]
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and 0 <= int(value) < count
    ):
        return int(value)
    names = f", or one of: {', '.join(index)}" if index else ""
    raise ValueError(f"there is no {kind} {value!r}. Use a number from 0 to {count - 1}{names}.")


def _changes(reset: object, index: dict[str, int], count: int) -> list[tuple[int, int]]:
    """(variable, origin) wherever a reset, in any of its three forms, is not the identity."""
    checks.require_concrete(reset, "its reset cannot be traced. Pass a list or a NumPy array.")
    if not isinstance(reset, Mapping):
        entries = np.array(reset.toarray() if hasattr(reset, "toarray") else reset, dtype=object)
        if entries.shape == (count, count):
            if not np.isin(entries, (0, 1)).all():
                raise ValueError("its reset matrix must hold only 0 and 1.")
            columns = (np.flatnonzero(column).tolist() or [ZERO] for column in entries.T)
            return [(j, i) for j, origins in enumerate(columns) if origins != [j] for i in origins]
        if entries.shape != (count,):
            raise ValueError(
                f"its reset has shape {entries.shape}. With {count} variables it must be a "
                f"{count} by {count} matrix, a list of {count} indices, or a dict."
            )
        reset = dict(enumerate(entries))
    pairs = (
        (
            _find("variable", variable, index, count),
            ZERO if origin is None or origin == ZERO else _find("variable", origin, index, count),
        )
        for variable, origin in reset.items()
    )
    return [(variable, origin) for variable, origin in dict(pairs).items() if variable != origin]


def _show_reset(table: Transitions, link: int) -> str:
    name = table.variable_name
    count = table.growth.shape[1]
    changed = {j: "+".join(map(name, origins)) or "0" for j, origins in table.reset(link).items()}
    if count > _MOST_VARIABLES_SHOWN:
        return ", ".join(f"{name(j)}' = {value}" for j, value in changed.items()) or "unchanged"
    return f"[{' '.join(changed.get(j, name(j)) for j in range(count))}]"
