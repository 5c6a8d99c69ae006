"""The one place that picks an engine by a system's type, and parts its numbers from it."""

import functools
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax.tracing import tree_map, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.events.engine import Events
from aoi_jax.engines.protocol.engine import Machine
from aoi_jax.engines.shared_line import SharedLine, is_shared_line
from aoi_jax.engines.slots.engine import Slots
from aoi_jax.engines.tandem.engine import Tandem
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.disciplines import rule
from aoi_jax.systems.line import Line, as_line, is_lossy
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import System


class Parted(NamedTuple):
    """A system as an engine, and as one row of numbers for it."""

    engine: Engine
    numbers: Numbers


def parted(system: System, on_events: bool = False, capacity: int | None = None) -> Parted:
    """The row has no thresholds, warm-up or seed yet.

    Args:
        system: The system.
        on_events: Whether even a line is to run on the event engine.
        capacity: The updates that each queue or pure delay of that engine holds at first.
    """
    engine, shared = _engine(system, on_events, capacity)
    rates = system.rates
    if not system.has_clock.all():  # an always-fresh source has no clock, and gets the rate 1
        rates = xp.where(system.has_clock, rates, 1.0)
    arrays = (rates, system.losses, system.chances, system.shapes, system.levels, system.weights)
    numbers = Numbers(*arrays, thresholds=np.zeros(0), warmup=None, shared=shared)
    return Parted(engine, tree_map(lambda array: xp.asarray(array)[None], numbers))


@functools.singledispatch
def _engine(system: System, on_events: bool, capacity: int | None) -> tuple[Engine, Any]:
    """The engine, and any arrays that only this system's paths share."""
    raise ValueError(f"there is no engine for {system!r}.")


@_engine.register
def _(system: Line, on_events: bool, capacity: int | None) -> tuple[Engine, Any]:
    if _suits_tandem(system) and not on_events:
        return Tandem.of(system), None
    # Of the loss, the engine keeps only whether there is any.
    shape = system.with_rates(np.ones(system.nodes + 1)).replace(loss=0.5 * is_lossy(system))
    return Events.of(shape.to_network(), capacity, as_line=True), None


@_engine.register
def _(system: Network, on_events: bool, capacity: int | None) -> tuple[Engine, Any]:
    line = as_line(system)
    if line and _suits_tandem(line) and not on_events:
        return Tandem.of(line, with_source=True), None
    if is_shared_line(system) and not on_events:
        return SharedLine.of(system, capacity), None
    return Events.of(system, capacity), None


@_engine.register
def _(system: Protocol, on_events: bool, capacity: int | None) -> tuple[Engine, Any]:
    system.structure.require_decided()
    return Machine(system.distributions, system.structure), None


@_engine.register
def _(system: Scheduled, on_events: bool, capacity: int | None) -> tuple[Engine, Any]:
    return Slots.of(system)


def _suits_tandem(line: Line) -> bool:
    """Whether each node's rule needs only an update's own times and the next arrival."""
    return all(
        rule(*kind).is_served for kind in set(zip(line.discipline, line.buffer, strict=True))
    )
