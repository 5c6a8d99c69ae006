"""A checked request to simulate one system: which engine serves, and with which numbers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from aoi_jax._jax.tracing import is_traced, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.events.engine import Events
from aoi_jax.engines.protocol.engine import Machine
from aoi_jax.engines.queueing import QueueingEngine
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.engines.tandem.engine import Tandem
from aoi_jax.engines.totals import Wanted
from aoi_jax.model import checks
from aoi_jax.model.arguments import Key, Number, Values
from aoi_jax.model.disciplines import MAX_ROOM, rule
from aoi_jax.model.line import Line, as_line, is_lossy
from aoi_jax.model.network import Network
from aoi_jax.model.protocols.protocol import Protocol
from aoi_jax.model.status import Status
from aoi_jax.model.system import System
from aoi_jax.simulation import report
from aoi_jax.simulation.batch import Batch
from aoi_jax.simulation.options import Options, first_seed, one_row
from aoi_jax.simulation.plan import Plan, make_plan

T = TypeVar("T")
ENGINES = ("auto", "events")


@dataclasses.dataclass(frozen=True)
class Simulator:
    """What is never traced in a call of ``simulate``."""

    engine: QueueingEngine
    options: Options

    @classmethod
    def of(
        cls, system: System, options: Options, engine: str = "auto", room: int | None = None
    ) -> "Simulator":
        """Choose the engine: the tandem one for whatever is a line, and else the event engine."""
        events = checks.choice("engine", engine, ENGINES) == "events" or options.versions
        room = None if room is None else checks.count("room", room, 1, MAX_ROOM)
        line = as_line(system)
        chosen: QueueingEngine
        kinds = set(zip(line.discipline, line.buffer, strict=True)) if line else ()
        if isinstance(system, Protocol):
            if options.versions:
                raise ValueError("a protocol has no version age. Leave versions out.")
            chosen = Machine(system.distributions, system.structure)
        elif line and not events and all(rule(*kind).is_served for kind in kinds):
            chosen = Tandem.of(line, with_source=isinstance(system, Network))
        elif isinstance(system, Line):
            # Of the loss, the engine keeps only whether there is any.
            shape = system.with_rates(np.ones(system.nodes + 1)).replace(
                loss=0.5 * is_lossy(system)
            )
            chosen = Events.of(shape.to_network(), room, as_line=True)
        else:
            assert isinstance(system, Network)
            chosen = Events.of(system, room)
        if options.versions and not system.has_clock.all():
            raise ValueError(
                "the version age counts the updates that a source has made, and an always-fresh "
                "source makes none. Give it the rate at which its versions change."
            )
        report.require_means(system, chosen, options.variance)
        return cls(chosen, options)

    @functools.cached_property
    def coupled(self) -> "Simulator":
        """The same, for runs at several rates that share their clocks."""
        plain = dataclasses.replace(self.options, controls=False)
        return Simulator(self.engine.coupled(), plain)

    def wanted(self, numbers: Numbers) -> Wanted:
        """The totals that a run needs."""
        return self.options.wanted(self.engine, numbers)

    def runner(self, numbers: Numbers, rows: int = 1) -> Runner:
        """The runner for about so many rows at a time."""
        return self.options.runner(self.engine, self.wanted(numbers), rows)

    def plan(
        self, numbers: Numbers, runner: Runner | None = None, progress: Progress | None = None
    ) -> Plan:
        """Plan every row."""
        runner = runner or self.runner(numbers)
        return make_plan(self.engine, numbers, self.options, runner, progress)

    def batch(
        self, numbers: Numbers, plan: Plan | None = None, runner: Runner | None = None
    ) -> Batch:
        """One row, ready to run."""
        runner = runner or self.runner(numbers)
        plan = self.plan(numbers, runner) if plan is None else plan
        return Batch(self.engine, self.options, runner, numbers, plan, first_seed(numbers))

    def with_room(
        self, attempt: Callable[["Simulator"], T], status: Callable[[T], Any]
    ) -> tuple["Simulator", T]:
        """Repeat an attempt with more room while it overflows. Under a trace it cannot grow."""
        simulator, result = self, attempt(self)
        while not is_traced(status(result)) and np.any(status(result) == Status.OVERFLOW):
            larger = simulator.engine.enlarged()
            if larger is None:
                break
            simulator = Simulator(larger, self.options)
            result = attempt(simulator)
        return simulator, result


def numbers_of(
    system: System, thresholds: Values | None = None, warmup: Number | None = None, key: Key = 0
) -> Numbers:
    """The checked numbers of a system. An always-fresh source has no clock, and gets the rate 1."""
    rates = system.rates
    if not system.has_clock.all():
        rates = xp.where(system.has_clock, rates, 1.0)
    return one_row(
        (rates, system.losses, system.chances, system.shapes, system.levels),
        thresholds,
        warmup,
        key,
    )
