"""The scores of a network's clocks: plain for gradients, and weighted for control variates.

Each draw has the controls that it has in every engine. Where one update can push out another, the
outcome also depends on clocks that are already running. What remains of a memoryless clock is as
good as a new draw, so it has a score too, whose weight is the gain that is at stake.

Controls are summed by *inlet*. An entry has one inlet for the first link that feeds it, and where
links merge, a second for all the others.
"""

import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.memory import Memory, MemoryTable
from aoi_jax._jax.records import Int
from aoi_jax._jax.tracing import Array, Host
from aoi_jax.engines import clocks
from aoi_jax.engines.events.layout import NO_LINK, Features, Layout
from aoi_jax.engines.events.ledger import Numbers, Server, Update
from aoi_jax.engines.stepping import Path
from aoi_jax.engines.totals import CONTROLS, Wanted, controls_of_a_draw

# The columns after a draw's own controls, by the running clock that each scores.
_SERVICE, _RIVAL, _SENSOR = range(CONTROLS, CONTROLS + 3)


def controls_of_an_inlet(features: Features) -> int:
    """How many columns a network needs."""
    return _SENSOR + 1 if features.rivals else CONTROLS + features.replaces


def used_inlets(features: Features, layout: Layout) -> Host:
    """(entries, entry_inlets): the inlets that any draw can be put down to."""
    timers = layout.timers.columns
    hops = layout.hops.columns
    used = np.zeros((features.entries + 1, features.entry_inlets), bool)
    real = hops.link[:-1] != NO_LINK
    used[hops.entry[:-1][real], timers.merges[hops.link[:-1][real]]] = True
    used[timers.entry, timers.merges] = True
    return used[:-1]


class Scores:
    """The scoring half of a step. Controls are summed by inlet."""

    def __init__(self, wanted: Wanted, features: Features, memory: Memory, path: Path) -> None:
        self.wanted = wanted
        self.features = features
        self.memory = memory
        self.layout: Layout = path.shared
        self.numbers: Numbers = path.derived
        self.table = self.layout.table._replace(parameter=path.inputs.shapes)
        self.servers: MemoryTable[Server] = memory.table("servers")

    def with_gain(self, update: Update, ahead: Update | None = None) -> Update:
        """Note how much fresher an update is than its entry, and than one that is ``ahead``."""
        if not self.wanted.controls:
            return update
        known = self.memory.table("freshest")[update.entry].stamp
        if ahead is not None:
            coming = self.memory.choose(ahead.entry == update.entry, ahead.stamp, known)
            known = jnp.where(coming > known, coming, known)
        gain = update.stamp - known
        return update._replace(gain=jnp.where(gain > 0, gain, 0))

    def ended(self, timer: Array, server: Server, now: Array) -> None:
        """Count the scores of a draw that has run to its end."""
        self._count(timer, server, now, ended=True)

    def cut_short(self, timer: Array, server: Server, now: Array) -> None:
        """Count those of a preempted one."""
        self._count(timer, server, now, ended=False)

    def _count(self, timer: Array, server: Server, now: Array, *, ended: bool) -> None:
        if self.wanted.any_scores:
            controls, scores = self.of_draw(timer, server, now, ended)
            if self.wanted.controls:
                self.memory.add("controls", self.inlet(timer, server.update), controls)
            if self.wanted.scores:
                self.memory.add("scores", self.layout.timers[timer].clock, scores)

    def of_draw(self, timer: Array, server: Server, now: Array, ended: bool) -> tuple[Array, Array]:
        """The controls of a running draw so far, and its score with its count."""
        clock = self.layout.timers[timer].clock
        mean, rate = self.numbers.speeds[timer]
        ran = server.draw if ended else server.draw - (server.due - now) * rate
        first, second, count = clocks.scores(
            self.features.families, self.table, clock, server.draw, ran, ended
        )
        age = now - ran * mean - server.update.stamp
        gain = server.update.gain if self.wanted.controls else jnp.zeros(())
        controls = controls_of_a_draw(first, second, mean, gain, age)
        return jnp.stack(controls), jnp.stack([first, count])

    def waits(self, hop: Int, timer: Array, update: Update, now: Array) -> None:
        """An update takes a waiting place: its gain comes no sooner than the service ends."""
        self._remainder(_SERVICE, timer, update, timer, now)
        self.exposed(hop, timer, update, now)

    def exposed(self, hop: Int, timer: Array, update: Update, now: Array) -> None:
        """Another source's update may push this one out, until the service in its timer ends."""
        if self.wanted.controls and self.features.rivals:
            rival = self.layout.hops[hop].rival
            self._remainder(_RIVAL, timer, update, rival, now, until=self._due(timer))

    def ousted(self, timer: Array, old: Update, new: Update, now: Array) -> None:
        """An update loses its waiting place, so the service no longer matters to it."""
        if self.wanted.controls:
            self._remainder(_SERVICE, timer, old._replace(gain=-old.gain), timer, now)
            self.pushed_out(timer, old, new, now)

    def pushed_out(self, timer: Array, old: Update, new: Update, now: Array) -> None:
        """A gain that is lost to another source comes back with the next tick of its own."""
        if self.features.rivals:
            sensor = self.layout.exits[old.entry].sensor
            self.memory.when(
                old.entry != new.entry, lambda: self._remainder(_SENSOR, timer, old, sensor, now)
            )

    def _remainder(
        self,
        column: int,
        timer: Array,
        update: Update,
        other: Array,
        now: Array,
        until: Array | None = None,
    ) -> None:
        """Add an update's gain times the score of what remains of an ``other`` timer's clock."""
        if not self.wanted.controls:
            return
        due = self._due(other)
        score = self.numbers.speeds[other].mean - (due - now)
        if until is not None:  # a clock that runs past that time scores only the time so far
            score = jnp.where(due < until, score, now - until)
        memoryless = self.features.memoryless or self.layout.timers[other].memoryless > 0
        inlet = self.inlet(timer, update)
        term = (update.gain * score)[None]
        self.memory.when(
            memoryless & (due < jnp.inf), lambda: self.memory.add("controls", inlet, term, column)
        )

    def inlet(self, timer: Array, update: Update) -> Array:
        """The row of controls for an update in a timer."""
        if self.features.entry_inlets == 1:
            return jnp.asarray(update.entry)
        return jnp.asarray(
            update.entry * self.features.entry_inlets + self.layout.timers[timer].merges
        )

    def _due(self, timer: Array) -> Array:
        return self.servers.field(timer, lambda server: server.due)
