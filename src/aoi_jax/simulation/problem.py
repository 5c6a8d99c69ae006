"""A checked request to simulate one system: which engine serves, and with which numbers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aoi_jax._jax.tracing import Array, is_traced, namespace
from aoi_jax.model import checks
from aoi_jax.model.disciplines import DISCIPLINES, MAX_ROOM
from aoi_jax.model.line import Line, as_line, is_lossy
from aoi_jax.model.network import Network
from aoi_jax.model.status import Status
from aoi_jax.model.system import System
from aoi_jax.simulation import report
from aoi_jax.simulation.engine import Numbers, QueueingEngine
from aoi_jax.simulation.events.engine import Events
from aoi_jax.simulation.outcome import Batch
from aoi_jax.simulation.plan import Plan, make_plan
from aoi_jax.simulation.runner import Runner
from aoi_jax.simulation.settings import Settings, first_seed, one_row
from aoi_jax.simulation.tandem.engine import Tandem
from aoi_jax.simulation.totals import Wanted

T = TypeVar("T")
ENGINES = ("auto", "events")


class Inputs(NamedTuple):
    """What may be traced in a call of ``simulate``."""

    numbers: Numbers
    words: Array  # of the key


@dataclasses.dataclass(frozen=True)
class Problem:
    """What is never traced in a call of ``simulate``."""

    engine: QueueingEngine
    settings: Settings

    @classmethod
    def of(
        cls, system: System, settings: Settings, engine: Any = "auto", room: Any = None
    ) -> "Problem":
        """Choose the engine: the tandem one for whatever is a line, and else the event engine."""
        events = checks.choice("engine", engine, ENGINES) == "events" or settings.versions
        room = None if room is None else checks.count("room", room, 1, MAX_ROOM)
        line = as_line(system)
        chosen: QueueingEngine
        if line and not events and all(DISCIPLINES[n].is_served for n in set(line.discipline)):
            chosen = Tandem.of(line, with_source=isinstance(system, Network))
        elif isinstance(system, Line):
            # Of the loss, the engine keeps only whether there is any.
            shape = system.replace(loss=0.5 * is_lossy(system))
            chosen = Events.of(shape.to_network(), room, as_line=True)
        else:
            assert isinstance(system, Network)
            chosen = Events.of(system, room)
        if settings.versions and not system._ticking.all():
            raise ValueError(
                "the version age counts the updates that a source has made, and an always-fresh "
                "source makes none. Give it the rate at which its versions change."
            )
        report.require_means(system, chosen, settings.variance)
        return cls(chosen, settings)

    @functools.cached_property
    def coupled(self) -> "Problem":
        """The same, for runs at several rates that share their clocks."""
        plain = dataclasses.replace(self.settings, controls=False, quantiles=())
        return Problem(dataclasses.replace(self.engine, coupled=True), plain)

    def wanted(self, numbers: Numbers) -> Wanted:
        """The totals that a run needs."""
        return self.settings.wanted(self.engine, numbers)

    def runner(self, numbers: Numbers, rows: int = 1) -> Runner:
        """The runner for about so many rows at a time."""
        return self.settings.runner(self.engine, self.wanted(numbers), rows)

    def plan(self, numbers: Numbers, runner: Runner | None = None) -> Plan:
        """Plan every row."""
        return make_plan(self.engine, numbers, self.settings, runner or self.runner(numbers))

    def batch(
        self, inputs: Inputs, plan: Plan | None = None, runner: Runner | None = None
    ) -> Batch:
        """One row, ready to run."""
        numbers = inputs.numbers
        runner = runner or self.runner(numbers)
        plan = self.plan(numbers, runner) if plan is None else plan
        return Batch(self.engine, self.settings, runner, numbers, plan, first_seed(inputs.words))

    def with_room(
        self, attempt: Callable[["Problem"], T], status: Callable[[T], Any]
    ) -> tuple["Problem", T]:
        """Repeat an attempt with more room while it overflows. Under a trace it cannot grow."""
        problem, result = self, attempt(self)
        while not is_traced(status(result)) and np.any(status(result) == Status.OVERFLOW):
            larger = problem.engine.enlarged()
            if larger is None:
                break
            problem = Problem(larger, self.settings)
            result = attempt(problem)
        return problem, result


def numbers_of(system: System, thresholds: Any = None, warmup: Any = None) -> Numbers:
    """The checked numbers of a system. An always-fresh source has no clock, and gets the rate 1."""
    rates = system.rates
    if not system._ticking.all():
        rates = namespace(rates).where(system._ticking, rates, 1.0)
    return one_row(rates, system._losses, thresholds, warmup)
