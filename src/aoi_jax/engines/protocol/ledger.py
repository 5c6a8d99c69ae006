"""Where a protocol's path is, and all that is measured while it runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.memory import Memory, Tables
from aoi_jax._jax.records import Int, look_up, pick
from aoi_jax._jax.tracing import Array
from aoi_jax.engines import clocks
from aoi_jax.engines.protocol.layout import Features
from aoi_jax.engines.stepping import Path, SteppingKernel
from aoi_jax.engines.totals import Totals
from aoi_jax.systems.distributions import Exponential


class Moment(NamedTuple):
    """Where a path is, just after an event."""

    now: Array
    state: Array
    wait: Array  # until the next event
    outcome: Array  # the first of that event
    instants: Array  # events since time last passed


def slopes(features: Features, path: Path, state: Array) -> Array:
    """Of the ages, while time passes. In slots they stand still, and grow at the event."""
    found = look_up(path.shared.slope, state if features.freezes else 0)
    return jnp.zeros_like(found) if features.slotted else found


def clock_table(path: Path) -> clocks.ClockTable:
    """The clocks, with the path's own shapes."""
    table: clocks.ClockTable = path.shared.table._replace(parameter=path.derived.shapes)
    return table


class Ledger:
    """The measuring half of a step."""

    def __init__(self, kernel: SteppingKernel, features: Features, path: Path) -> None:
        self.kernel = kernel
        self.wanted = kernel.wanted
        self.features = features
        self.path = path

    def measure(
        self, memory: Memory, moment: Moment, event: Array, ages: Array, drops: Array, key: Array
    ) -> None:
        """Add what happened since the last event, and at this one."""
        sums = memory.table("sums")

        def add(monitor: Int) -> None:
            drop = look_up(drops, monitor)
            sums[monitor] += self._terms(moment, ages, monitor, moment.wait, drop, key)

        memory.each(self.features.monitors, self.features.monitors, add)
        if self.wanted.controls:
            for row, terms in enumerate(self._controls(moment, ages, moment.wait, event)):
                memory.table("controls")[row] += terms
        if self.wanted.scores:
            timer = look_up(self.path.shared.timer, moment.state)
            scores = memory.table("scores")

            def score(name: Int) -> None:
                own = look_up(timer, name)
                fired = 1.0 * (name == event)
                ran = moment.wait * look_up(self.path.derived.speeds, own)
                scores[own] = scores[own] + jnp.stack([fired - ran, fired])

            memory.each(jnp.asarray(self.features.names), self.features.names, score)

    def _terms(
        self, moment: Moment, ages: Array, monitor: Int, time: Array, drop: Array, key: Array
    ) -> Array:
        """A monitor's totals for a stretch of time that ends with this ``drop`` of its age."""
        age = look_up(ages, monitor)
        slope = look_up(slopes(self.features, self.path, moment.state), monitor)
        thresholds = look_up(self.path.inputs.thresholds, monitor)
        areas = self.kernel.areas(self.path, thresholds, age, time, key)
        if self.features.freezes:
            values = (one.at(age, self.path.inputs.unit) for one in self.wanted.integrands)
            # Between whole ages the tail is drawn straight, for the search for a quantile.
            above = jnp.clip(age - thresholds, 0, 1) if self.features.slotted else age > thresholds
            pairs = zip(areas, [age, *values, above], strict=True)
            areas = [jnp.where(slope > 0, grown, still * time) for grown, still in pairs]
        lowers = 1.0 * (drop > 0)
        after = age + slope * time - drop
        tallies = [lowers * drop]
        if self.path.shared.counted is not None:
            counts = look_up(self.path.shared.counted, moment.state)
            areas = [area * counts for area in areas]
            tallies.append(time * counts)
        return jnp.hstack([areas[0], lowers, lowers * after, *tallies, *areas[1:]])

    def _controls(self, moment: Moment, ages: Array, time: Array, fired: Int) -> list[Array]:
        """Each control, by name: the scores of the memoryless clocks over a stretch of time.

        The weights are the first monitor's age, and what it would gain by the event.
        """
        layout = self.path.shared
        table = clock_table(self.path)
        speeds = pick(self.path.derived.speeds, look_up(layout.timer, moment.state))
        counts = speeds > 0
        if self.features.families != (Exponential,):
            clock = jnp.maximum(look_up(layout.first_draws, moment.state), 0)
            counts &= clocks.is_exponential(self.features.families, table, clock)
        ran = time * speeds
        ended = 1.0 * (np.arange(self.features.names) == fired)
        gain = ages[0] - pick(ages, look_up(layout.age, moment.state))
        first = ended - ran
        terms = (first, time * (ended - ran / 2), first * ages[0], first * gain)
        return [term * counts for term in terms]

    def reading(self, tables: Tables, time: Array, stuck: Array) -> Totals:
        """The totals up to a time at which no event is overdue."""
        moment = tables["moment"][0]
        ages = tables["ages"][0]
        features = self.features
        since = time - moment.now
        running = len(self.path.inputs.means)
        no_drop = jnp.zeros(())
        key = ~time.view(jnp.int64)
        open_ramps = jax.vmap(
            lambda monitor: self._terms(moment, ages, monitor, since, no_drop, key)
        )(jnp.arange(features.monitors))
        controls = jnp.zeros((0, features.names))
        scores = jnp.zeros((running, 0))
        if self.wanted.controls:
            controls = tables["controls"] + jnp.stack(self._controls(moment, ages, since, -1))
        if self.wanted.scores:
            timer = self.path.shared.timer[moment.state]
            ran = since * self.path.derived.speeds[timer]
            scores = tables["scores"].at[timer, 0].add(-ran)[:running]
        sums = tables["sums"] + open_ramps
        return Totals(sums, controls.T, scores, 1.0 * tables["fired"], 1.0 * stuck[None])
