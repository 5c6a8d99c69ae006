"""What each place knows, and all that is measured while a network runs.

The integral of any function of the age is a sum over the deliveries of how far they lower its
antiderivative, plus the same at the window's two edges. So a delivery needs no record of the last.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp

from aoi_jax._jax.memory import Memory, MemoryTable
from aoi_jax._jax.records import Records, choose, look_up
from aoi_jax._jax.tracing import Array
from aoi_jax.engines.events.layout import SERVER, SOURCE, Features, Layout, Timer
from aoi_jax.engines.stepping import Path, SteppingKernel


class Update(NamedTuple):
    """An update, wherever it is."""

    stamp: Array  # when it was generated
    serial: Any  # tells it from all others, and picks its random numbers, if any are its own
    entry: Any  # that it is bound for
    version: Any = None  # its number among its source's updates, if the version age is wanted
    gain: Any = None  # how much it stands to lower its entry's age, if controls are wanted


class Server(NamedTuple):
    """What a timer holds."""

    due: Array  # when its clock ends; inf if it is idle
    update: Update
    draw: Any = None  # the length of that clock, in mean times, for scores, controls and pauses


class Speed(NamedTuple):
    """Of a timer's clock. To multiply by the rate is quicker than to divide by the mean."""

    mean: Array
    rate: Array


class Numbers(NamedTuple):
    """What a step needs of a path's numbers."""

    speeds: Records[Speed]
    loss: Array  # (timers, 2): the chance of a loss after a success, and after a loss
    routes: Array  # (links,): the chances of the routes before each, at its place
    slack: Array  # the gap below which two times tie


class Fate(enum.IntEnum):
    """What can happen to an update."""

    GENERATED = 0
    DELIVERED = 1  # it lowered the age at a place
    STALE = 2  # the place knew a fresher one
    LOST = 3
    PREEMPTED = 4
    REPLACED = 5  # while it waited
    DROPPED = 6


class Note(NamedTuple):
    """One line of a trace."""

    time: Array
    fate: Any
    link: Any
    stamp: Array
    entry: Any


class Ledger:
    """The measuring half of a step."""

    def __init__(
        self, kernel: SteppingKernel, features: Features, memory: Memory, path: Path
    ) -> None:
        self.kernel = kernel
        self.features = features
        self.memory = memory
        self.path = path
        self.wanted = kernel.wanted
        self.keeps_notes = kernel.notes > 0
        self.layout: Layout = path.shared
        self.freshest: MemoryTable[Update] = memory.table("freshest")

    def known(self, entry: Array, tick: Update, now: Array) -> Update:
        """The freshest update of an entry. An always-fresh one has a new one at each ``tick``."""
        held = self.freshest[entry]._replace(entry=entry, gain=tick.gain)
        return choose(held.stamp > now, tick._replace(stamp=now), held)

    def generate(self, new: Array, update: Update, now: Array) -> Update:
        """Stamp and number an update, if it is ``new``."""
        if self.wanted.versions:
            made = self.memory.table("made")
            column = self.layout.exits[update.entry].column
            count, times = made[column]
            made[column] = jnp.stack([count + new, times + new * (self.path.origin + now)])
            update = update._replace(version=jnp.where(new, count + 1, update.version))
        return update._replace(stamp=self.memory.choose(new, now, update.stamp))

    def deliver(self, update: Update, timer: Timer, now: Array) -> Array:
        """Hand an update to its entry, and tell whether it is fresher than what was there."""
        entry = update.entry
        old = self.freshest[update.entry]
        fresher = update.stamp > old.stamp
        self.freshest[entry] = kept = choose(fresher, update._replace(entry=None, gain=None), old)
        age = now - update.stamp
        drop = kept.stamp - old.stamp
        lag = (kept.version - old.version) * (self.path.origin + now) if self.wanted.versions else 0
        key = update.serial + entry if self.wanted.samples else entry
        self.memory.add("sums", entry, self.terms(entry, age, drop, 1.0 * fresher, lag, key))
        fate = jnp.where(fresher, Fate.DELIVERED, Fate.STALE)
        fate = jnp.where(timer.kind == SOURCE, Fate.GENERATED, fate)
        self.note(fate, timer.link, update, now, fresher | (timer.kind == SERVER))
        return jnp.asarray(fresher)

    def terms(
        self, entry: Array, age: Array, drop: Array, count: Array, lag: Array | float, key: Array
    ) -> Array:
        """An entry's totals for ``count`` deliveries that lower its age by ``drop`` to ``age``."""
        thresholds = look_up(
            self.path.inputs.thresholds, jnp.minimum(entry, self.features.entries - 1)
        )
        area, *others = self.kernel.areas(self.path, jnp.asarray(thresholds), age, drop, key)
        tallies = [lag] if self.wanted.versions else []
        return jnp.hstack([area, count, count * age, *tallies, *others])

    def dropped(self, link: Array, update: Update, now: Array, happens: Array | bool) -> None:
        """A link had no place for an update. If it should be unbounded, that is our fault."""
        self.note(Fate.DROPPED, link, update, now, happens)
        if self.features.can_overflow:
            self.memory.table("faults")[0] += self.layout.links[link].unbounded * happens

    def note(
        self, fate: Array | int, link: Array, update: Update, now: Array, happens: Array | bool
    ) -> None:
        """Write a line of the trace, if there is one."""
        if self.keeps_notes:
            notes = self.memory.table("notes")
            count = self.memory.table("noted")
            line = jnp.minimum(jnp.where(happens, count[0], len(notes)), len(notes) - 1)
            origin = self.path.origin
            number = self.layout.links[link].number
            notes[line] = Note(origin + now, fate, number, origin + update.stamp, update.entry)
            count[0] = count[0] + happens
