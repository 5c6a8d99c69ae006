"""``optimal``: the best policy for the choices of a protocol."""

import ast
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Penalty, Values
from aoi_jax.design.policies import reading
from aoi_jax.design.policies.process import Problem
from aoi_jax.design.policies.search import MAX_CELLS, Search
from aoi_jax.systems.penalties import Checked
from aoi_jax.systems.protocols.listing import NONE, NOTHING
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.protocols.running_times import with_running_times
from aoi_jax.tables import Table, Tabular

_RTOL_IN_SLOTS = 1e-6
_RTOL_IN_TIME = 5e-4


@dataclasses.dataclass(frozen=True, eq=False)
class BestPolicy(Tabular):
    """The result of ``optimal``. It prints its thresholds.

    Attributes:
        cost: The least cost per slot or unit of time.
        error: How far the true one may be from it, by the ages past the caps and the last
            refinement of the grid.
        events: How often each event happens, per slot or unit of time.
        system: The protocol under the policy, with any lots that it draws, for ``simulate``.

    >>> from aoi_jax import models
    >>> optimal(models.harq([0.3]), budget={"send": 0.25}).thresholds
    {(0, 'send'): 5.0}
    """

    cost: float
    error: float
    events: dict[str, float]
    system: Protocol
    _thresholds: list[reading.Threshold]
    _actions: Host  # (cells,): the option that the likelier branch takes at once, or NONE
    _same: Host  # (states, ages): ``Lattice.same``

    @functools.cached_property
    def _states(self) -> dict[Hashable, int]:
        return {_revived(text): number for number, text in enumerate(self.system.states)}

    @property
    def thresholds(self) -> dict[tuple[Any, str], float]:
        """By state and choice: the monitor's age from which it is taken, or inf if it never is.

        A choice that depends on another age is left out.
        """
        listing = self.system.listing
        states = list(self._states)
        return _ByState(
            ((states[one.state], listing.names[listing.options.name[one.option]]), one.value)
            for one in self._thresholds
            if one.age < listing.monitors
        )

    def policy(self, state: Hashable, ages: Mapping[str, float]) -> str | None:
        """The name of the choice in a state at some ages, or None to make none.

        Args:
            state: A state of the protocol.
            ages: By name, those that the state needs. How long a clock has run goes under the
                name of its event.

        Raises:
            ValueError: For an unknown state, or an age that is missing.
        """
        listing = self.system.listing
        number = self.state_number(state)
        if not isinstance(ages, Mapping):
            raise ValueError(f"ages must be a dict, as in {{'monitor': 5}}, not {ages!r}.")
        values = np.zeros(len(listing.ages))
        has_choices = listing.is_choice[listing.options_of(number)].any()
        for age in (
            np.flatnonzero(self._same[number] == np.arange(len(values))) if has_choices else ()
        ):
            equal = [listing.ages[one] for one in np.flatnonzero(self._same[number] == age)]
            if (name := checks.first([name for name in equal if name in ages])) is None:
                raise ValueError(f"state {state!r} needs the age {equal[0]!r}. Add it to ages.")
            values[age] = checks.times(name, ages[name])[0]
        assert listing.decisions is not None
        option = self._actions[listing.decisions.cell(number, values)[0]]
        return None if option == NONE else listing.names[listing.options.name[option]]

    def state_named(self, text: str) -> Hashable:
        """What stands for one of ``system.states`` in the other methods."""
        return _revived(text)

    def state_number(self, state: Hashable) -> int:
        """The place of a state in ``system.states``."""
        number = self._states.get(state, self._states.get(repr(state)))
        if number is None:
            raise checks.unknown("state", repr(state), self.system.states)
        return number

    def choices(self, state: Hashable) -> tuple[dict[str, Host], Host]:
        """The grid of each age that a state needs, and over them the name of its choice, or ""."""
        listing = self.system.listing
        number = self.state_number(state)
        table = listing.decisions
        assert table is not None
        axes = {
            listing.ages[age]: table.grid.points(table.last[age] + 1)
            for age in np.flatnonzero(table.strides[number])
        }
        shape = [len(points) for points in axes.values()]
        options = self._actions[table.first[number] :][: np.prod(shape, dtype=int)]
        names = np.append(np.array(listing.names)[listing.options.name], "")
        return axes, names[options].reshape(shape)

    def to_table(self) -> Table:
        listing = self.system.listing
        known = {one.option: one for one in self._thresholds}
        rows = []
        for option in np.flatnonzero(listing.is_choice).tolist():
            name = listing.names[listing.options.name[option]]
            when = "see policy"
            if one := known.get(option):
                never = one.value == np.inf
                when = "never" if never else f"{listing.ages[one.age]} >= {one.value:.4g}"
            state = listing.states[listing.options.state[option]]
            rows += [{"state": state, "choice": name, "when": when}] * (name != NOTHING)
        unit = "slot" if listing.slotted else "unit of time"
        rates = ", ".join(f"{name} {rate:.4g}" for name, rate in self.events.items())
        title = f"least cost {self.cost:.7g}, to within {self.error:.1g}"
        return Table.labelled(rows, f"events per {unit}: {rates}", title)


class _ByState(dict[tuple[Any, str], float]):
    """A state that its text does not give back, such as a named tuple, is found by that text."""

    def __missing__(self, key: tuple[Any, str]) -> float:
        if (repr(key[0]), key[1]) not in self.keys():
            raise KeyError(f"{key!r} has no threshold in a monitor's age. Ask policy instead.")
        return self[repr(key[0]), key[1]]

    def __contains__(self, key: Any) -> bool:
        return key in self.keys() or (repr(key[0]), key[1]) in self.keys()


def _revived(text: str) -> Hashable:
    try:
        state: Hashable = ast.literal_eval(text)
        hash(state)
    except (ValueError, SyntaxError, TypeError):
        return text
    return state


def optimal(
    system: Protocol,
    *,
    budget: Mapping[str | tuple[str, ...], float] | None = None,
    prices: Mapping[str, float] | None = None,
    weights: Values | Mapping[str, float] | None = None,
    penalty: Penalty | None = None,
    rtol: float | None = None,
    progress: waiting.Shown = None,
) -> BestPolicy:
    """Find the policy with the least cost, for a protocol whose events include choices.

    The cost is the sum over the monitors of weight times mean penalty, plus price times rate for
    each priced event. A policy sees the state, the ages, and how long each clock has run.

    Args:
        system: The protocol, in slots or in continuous time.
        budget: The most events per slot or unit of time, for a name or for the sum of a tuple of
            names. The policy may then draw lots.
        prices: What an event costs, by its name.
        weights: Of the monitors: one, one for each, or a dict; 1 by default.
        penalty: A JAX function of one age; by default the age itself.
        rtol: The error to reach, relative to the cost: 1e-6 in slots, and else 5e-4.
        progress: Called now and then with the fraction done. False shows no bar.

    Raises:
        ValueError: For a problem of over 4 million cells, an impossible budget, or no finite cost.

    >>> from aoi_jax import models
    >>> round(optimal(models.harq([0.3]), budget={"send": 0.25}).cost, 4)
    3.4286
    """
    if not (isinstance(system, Protocol) and system.listing.is_choice.any()):
        raise ValueError(
            "optimal takes a Protocol with some Event(..., choice=True). For a channel use "
            "slotted.optimal, and for the best numbers of any other system use tune."
        )
    checks.require_host("optimal", system, weights)
    protocol = system.checked()
    protocol = protocol.with_listing(dataclasses.replace(protocol.listing, decisions=None))
    protocol, running_times = (protocol, {}) if protocol.slotted else with_running_times(protocol)
    default = _RTOL_IN_SLOTS if protocol.slotted else _RTOL_IN_TIME
    rtol = checks.fraction("rtol", default if rtol is None else rtol, "1e-4")
    scales = _weights(protocol, weights)
    function = (lambda ages: ages) if penalty is None else Checked.of(penalty).at
    problem = Problem(protocol, running_times, lambda one, ages: scales[one] * function(ages))
    names = protocol.listing.names
    costs = protocol.event_sums("prices", prices)
    limits = protocol.event_sums("budget", budget)
    price = sum((marks * checks.times("prices", v)[0] for marks, v in costs), np.zeros(len(names)))
    shares = [marks / float(checks.positive_number("budget", most)) for marks, most in limits]
    with waiting.shown(progress, "solving") as report:
        search = Search(problem, price, np.reshape(shares, (-1, len(names))).T, rtol, report)
        found = search.in_slots() if protocol.slotted else search.in_time()
    if found.error > rtol * abs(found.cost) + 1e-12:
        message = (
            f"optimal reached an error of {found.error:.2g} in a cost of {found.cost:.4g}, and not "
            f"rtol, within the size limit of {MAX_CELLS:,} cells. Use fewer ages, or raise rtol."
        )
        checks.warn([message])

    table = reading.decisions(problem, found)
    at_once = np.where(table.wait[0] == 0, table.option[0], NONE)
    rates = dict(zip(names, found.rates.tolist(), strict=True))
    rates.pop(NOTHING, None)
    return BestPolicy(
        found.cost,
        found.error,
        rates,
        protocol.with_listing(dataclasses.replace(protocol.listing, decisions=table)),
        reading.thresholds(problem, found),
        at_once,
        problem.same,
    )


def _weights(protocol: Protocol, weights: Values | Mapping[str, float] | None) -> Host:
    monitors = protocol.monitors
    given: Iterable[Any] | Any = 1.0 if weights is None else weights
    if isinstance(weights, Mapping):
        if (name := checks.first(weights.keys() - set(monitors))) is not None:
            raise checks.unknown("monitor", name, monitors)
        given = [weights.get(name, 1.0) for name in monitors]
    found = checks.per_node("weights", checks.times("weights", given), len(monitors), "monitor")
    return np.asarray(found)
