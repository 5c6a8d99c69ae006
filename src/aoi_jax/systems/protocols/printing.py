"""A protocol as a table of transitions, like the paper's."""

import math
from collections.abc import Mapping

import numpy as np

from aoi_jax.arguments import Number
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.protocols.amounts import evaluated
from aoi_jax.systems.protocols.event import Amount
from aoi_jax.systems.protocols.listing import NONE, ZERO, Listing, Reset
from aoi_jax.tables import Table


def transitions(listing: Listing, params: Mapping[str, Number]) -> Table:
    """A row for each outcome."""

    def amount(value: Amount | None) -> str:
        if isinstance(value, str):
            return f"{value} = {float(evaluated([value], params)[0]):.6g}"
        return "the rest" if value is None else "at once" if value == math.inf else f"{value:.6g}"

    def when(clock: int, age: int, level: int) -> str:
        if clock == NONE:
            return f"{listing.ages[age]} reaches {amount(listing.levels[level])}"
        rate, shape = listing.clocks[clock]
        if listing.slotted:
            return "the slot ends"
        return amount(rate) + f", {shape!r}" * (shape != Exponential())

    def sets(reset: Reset) -> str:
        def origin(ages: tuple[int, ...]) -> str:
            names = ", ".join("0" if age == ZERO else listing.ages[age] for age in ages)
            return f"min({names})" if len(ages) > 1 else names

        return ", ".join(f"{listing.ages[age]} = {origin(ages)}" for age, ages in reset)

    def column(texts: list[str], index: np.ndarray) -> np.ndarray:
        return np.array(texts, object).take(index)

    options = listing.options
    outcomes = listing.outcomes
    timings, timing = np.unique(np.stack(options[2:5], 1), axis=0, return_inverse=True)
    table = Table(len(outcomes.to), [])
    table.add("state", "state", column(listing.states, options.state[outcomes.option]))
    table.add("event", "event", column(listing.names, options.name[outcomes.option]))
    table.add("to", "to", column(listing.states, outcomes.to))
    timing = np.where(listing.is_choice, len(timings), timing.ravel())
    texts = [*(when(*one) for one in timings), "by choice"]
    table.add("when", "when", column(texts, timing[outcomes.option]))
    if any(len(choice) > 1 for choice in listing.choices):
        chances = [amount(c) * (len(choice) > 1) for choice in listing.choices for c in choice]
        table.add("chance", "chance", column(chances, listing.chance_of))
    table.add("sets", "sets", column(list(map(sets, listing.resets)), outcomes.reset))
    if any(listing.restarts):
        again = [", ".join(listing.names[name] for name in sorted(one)) for one in listing.restarts]
        table.add("restarts", "restarts", column(again, outcomes.restarts))
    return table
