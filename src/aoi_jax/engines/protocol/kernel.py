"""One event of one path of a protocol: ages grow, work is used up, and the outcome is applied."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.memory import Memory, Tables
from aoi_jax._jax.records import Int, Records, look_up, pick
from aoi_jax._jax.tracing import Array
from aoi_jax.engines import clocks
from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.protocol import choices
from aoi_jax.engines.protocol.layout import Features, Layout, Outcome
from aoi_jax.engines.protocol.ledger import Ledger, Moment, clock_table, slopes
from aoi_jax.engines.stepping import Glance, Path, SteppingKernel, Whole, take_draw
from aoi_jax.engines.totals import CONTROLS, Totals
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.protocols.listing import NONE

_MOST_AT_ONCE = 100_000  # events in a row that take no time; then the path is stuck


class Draw(NamedTuple):
    """What a name's clock drew last."""

    clock: Array  # its row of the table of clocks
    length: Array


class Numbers(NamedTuple):
    """What a step needs of a path's numbers."""

    timers: Array  # a clock's mean time, or a level
    speeds: Array  # one over that mean time; 0 for the other timers
    below: Array  # (choices, outcomes - 1): the chances, summed
    shapes: Array
    jumps: Array | None  # (states, names), of a Markov chain: the mean stay, then summed chances


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProtocolKernel(SteppingKernel):
    """Simulates a block of paths of any protocol of a size."""

    features: Features

    @property
    def bytes_per_path(self) -> int:
        features = self.features
        rows = 3 * features.monitors * self.wanted.rows + self.notes * (4 + features.ages)
        return 8 * (24 * features.names + 4 * features.ages + features.numbers + rows)

    @property
    def draws_a_step(self) -> int:
        return int(self.features.is_chain and not (self.coupled or self.pauses))

    def derive(self, inputs: PathInputs, layout: Layout) -> Numbers:
        timers = jnp.concatenate([inputs.means, jnp.array([jnp.inf, 0]), inputs.levels])
        summed = jnp.cumsum(jnp.append(inputs.chances, 0)[layout.chance], 1)
        shapes = jnp.asarray(layout.table.parameter).at[: len(inputs.shapes)].set(inputs.shapes)
        speeds = jnp.pad(1 / inputs.means, (0, len(timers) - len(inputs.means)))
        jumps = _jumps(timers[layout.timer], layout.first) if self.draws_a_step else None
        return Numbers(timers, speeds, summed[:, :-1] / summed[:, -1:], shapes, jumps)

    def begin(self, path: Path) -> Tables:
        features = self.features
        inputs = path.inputs
        layout = path.shared
        wanted = self.wanted
        names = jnp.arange(features.names)
        table = clock_table(path)
        uniform = random.owned_by(inputs.seed, names, 0 * names)
        chosen = uniform(clocks.START_DRAW + 1)[0] * len(layout.second_starts)
        state = jnp.where(inputs.second_start, layout.second_starts[chosen.astype(int)], 0)
        clock = jnp.maximum(layout.first_draws[state], 0)
        work = clocks.draw(features.families, table, clock, uniform)
        running = jnp.minimum(clock, len(inputs.means) - 1)
        keeps = clocks.is_exponential(features.families, table, clock) | (
            inputs.in_step.period[running] > 0
        )
        work = jnp.where(inputs.second_start & ~keeps, work * uniform(clocks.START_DRAW), work)
        # Fixed clocks that are not in step with the first meet it at every phase in the long run.
        leader, period = (jnp.asarray(part) for part in inputs.in_step)
        drifts = (period > 0) & (leader != leader[jnp.argmax(period > 0)])
        delay = drifts * period * random.uniform(inputs.seed, leader, clocks.START_DRAW + 3)
        work += inputs.second_start * (delay / inputs.means)[running]
        work = jnp.ones(features.names) if features.slotted else work
        ages = jnp.zeros(features.ages + 1)
        moment = Moment(
            jnp.zeros(()),
            state,
            *self._next(path, state, work, ages, jnp.int64(-1)),
            jnp.zeros(1, int),
        )
        tables = {
            "moment": Records.of(moment),
            "work": work,
            "ages": ages[None],
            "fired": jnp.zeros(features.names, jnp.int64),
            "drawn": jnp.zeros(features.names, jnp.int64),
            "sums": jnp.zeros((features.monitors, wanted.rows)),
        }
        optional = {
            "controls": (wanted.controls, jnp.zeros((CONTROLS, features.names))),
            "scores": (wanted.scores, jnp.zeros((len(path.derived.timers), 2))),
            "notes": (self.notes, jnp.full((self.notes + 1, 4 + features.ages), jnp.inf)),
            "running": (self.pauses, Records.of(Draw(clock, work))),
            "noted": (self.notes, jnp.zeros(1, jnp.int64)),
        }
        return tables | {name: table for name, (needed, table) in optional.items() if needed}

    def next_time(self, memory: Memory, path: Path) -> Array:
        moment: Moment = memory.table("moment")[0]
        return jnp.asarray(moment.now + moment.wait)

    def step(self, memory: Memory, path: Path) -> None:
        layout = path.shared
        features = self.features
        moment: Moment = memory.table("moment")[0]
        event = layout.outcomes[moment.outcome]
        state = moment.state
        ages = memory.table("ages")[0]
        name = event.name
        count = memory.table("fired")[name]
        memory.table("fired")[name] = count + 1

        # Time passes.
        before = ages + moment.wait * slopes(self.features, path, state)

        # One outcome is drawn, and sets the ages.
        outcome = event
        if path.derived.below.shape[1]:
            drawn = random.owned_by(path.inputs.seed, name, count + 1)(clocks.ROUTE_DRAW)
            passed = drawn >= look_up(path.derived.below, event.choice)
            outcome = layout.outcomes[moment.outcome + passed.sum()]
        after = pick(before, look_up(layout.origin, outcome.reset)).min(1)
        serial = count * features.names + name
        Ledger(self, features, path).measure(memory, moment, name, ages, before - after, serial)
        if features.slotted:
            after += look_up(layout.slope, outcome.to)
        memory.table("ages")[0] = after

        if path.draws is not None:
            wait, upcoming = self._next_jump(memory, path, outcome.to, path.draws)
        elif features.slotted:
            wait, upcoming = self._next(path, outcome.to, jnp.ones(features.names), after, serial)
        else:
            work = self._work_left(memory, path, moment, outcome, after)
            wait, upcoming = self._next(path, outcome.to, work, after, serial)
        instants = jnp.where(wait > 0, 0, moment.instants + 1)
        wait = jnp.where(instants > _MOST_AT_ONCE, jnp.inf, wait)
        memory.table("moment")[0] = Moment(
            moment.now + moment.wait, outcome.to, wait, upcoming, instants
        )
        if self.notes:
            line = memory.table("noted")[0]
            noted = jnp.hstack(
                [path.origin + moment.now + moment.wait, state, name, outcome.to, after[:-1]]
            )
            memory.table("notes")[jnp.minimum(line, self.notes)] = noted
            memory.table("noted")[0] = line + 1

    def _work_left(
        self, memory: Memory, path: Path, moment: Moment, outcome: Outcome, ages: Array
    ) -> Array:
        """Clocks have used up some work. Those that fired, restart or are new draw more."""
        used = moment.wait * pick(path.derived.speeds, look_up(path.shared.timer, moment.state))
        work = memory.table("work").run(0, self.features.names) - used
        memory.replace("work", jnp.where(work > path.inputs.tolerance * used, work, 0))
        memory.each(
            outcome.draws,
            self.features.most_draws,
            lambda turn: self._draw(memory, path, outcome.first_draw + turn, ages),
        )
        return memory.table("work").run(0, self.features.names)

    def _next(
        self, path: Path, state: Array, work: Array, ages: Array, serial: Array
    ) -> tuple[Array, Array]:
        """How long until the next event, and its first outcome. ``serial`` picks a policy's lot."""
        wait, outcome = self._next_due(path, state, work, ages)
        if path.shared.decisions is None:
            return wait, outcome
        unit = path.inputs.unit
        lot = random.uniform(path.inputs.seed, serial + 2, clocks.LOSS_DRAW)
        delay, choice = choices.next_choice(path.shared.decisions, state, ages[:-1] * unit, lot)
        comes_first = (choice != NONE) & ((delay == 0) | (delay < wait * unit))
        if not self.features.slotted:
            wait = jnp.where(comes_first, delay / unit, wait)
        return wait, jnp.where(comes_first, choice, outcome)

    def _next_due(self, path: Path, state: Array, work: Array, ages: Array) -> tuple[Array, Array]:
        """The same for the clocks and the levels alone."""
        layout = path.shared
        timer = look_up(path.shared.timer, state)
        scale = pick(path.derived.timers, timer)
        waits = jnp.where(scale < jnp.inf, work * jnp.where(scale < jnp.inf, scale, 0), jnp.inf)
        if self.features.levels:
            age = look_up(layout.age, state)
            left = scale - pick(ages, age)
            grows = pick(slopes(self.features, path, state), age) > 0
            reached = left <= path.inputs.tolerance * scale
            left = jnp.where(reached, 1.0 * self.features.slotted, jnp.where(grows, left, jnp.inf))
            waits = jnp.where(timer > len(path.inputs.means) + 1, left, waits)
        tied = waits <= waits.min() * (1 + path.inputs.tolerance)
        return waits.min(), jnp.where(
            tied, look_up(layout.first, state), len(layout.outcomes)
        ).min()

    def _next_jump(
        self, memory: Memory, path: Path, state: Array, draws: Array
    ) -> tuple[Array, Array]:
        """The same for a Markov chain, whose clocks need no record of their work."""
        uniform = random.uniform(path.inputs.seed, memory.table("used")[0] + 1, clocks.LOSS_DRAW)
        stay, *below = look_up(path.derived.jumps, state)
        name = sum((uniform >= chance for chance in below), jnp.zeros((), int))
        return stay * take_draw(memory, draws), look_up(look_up(path.shared.first, state), name)

    def _draw(self, memory: Memory, path: Path, index: Int, ages: Array) -> None:
        name, clock = look_up(path.shared.draws, index)
        families = self.features.families
        table = clock_table(path)
        count = memory.table("drawn")[name]
        work = clocks.draw(
            families, table, clock, random.owned_by(path.inputs.seed, name, count + 1)
        )
        memory.table("work")[name] = work
        memory.table("drawn")[name] = count + 1
        if self.pauses:
            memory.table("running")[name] = Draw(clock, work)
        if self.wanted.controls and families != (
            Exponential,
        ):  # a memoryless one scores as it runs
            first, second, _ = clocks.scores(families, table, clock, work, work, True)
            own = (jnp.arange(self.features.names) == name) & ~jnp.asarray(
                clocks.is_exponential(families, table, clock)
            )
            for row, term in enumerate([first, second, first * ages[0]]):
                memory.table("controls")[row] += term * own

    def reading(self, tables: Tables, path: Path, time: Array) -> Totals:
        stuck = tables["moment"][0].instants > _MOST_AT_ONCE
        return Ledger(self, self.features, path).reading(tables, time, stuck)

    def glance(self, tables: Tables, path: Path, time: Array) -> Glance:
        moment = tables["moment"][0]
        ages = tables["ages"][0] + jnp.maximum(time - moment.now, 0) * slopes(
            self.features, path, moment.state
        )
        counted = path.shared.counted
        return Glance(
            ages[: self.features.monitors],
            jnp.zeros(len(path.inputs.means)),
            jnp.array(True) if counted is None else look_up(counted, moment.state) > 0,
            moment.instants > _MOST_AT_ONCE,
        )

    def resumed(
        self, tables: Tables, before: Path, path: Path, time: Array, whole: Whole
    ) -> Tables:
        moment: Moment = tables["moment"][0]
        since = jnp.maximum(time - moment.now, 0) * (not self.features.slotted)
        ages = tables["ages"][0] + since * slopes(self.features, path, moment.state)
        work = tables["work"]
        draws = tables["running"].columns
        if not self.features.slotted:
            speeds = pick(before.derived.speeds, look_up(path.shared.timer, moment.state))
            work = jnp.maximum(work - since * speeds, 0)
            length = whole(draws.clock, draws.length - work, draws.length)
            work = jnp.maximum(work + (length - draws.length), 0)
            draws = draws._replace(length=length)
        wait, upcoming = self._next(path, moment.state, work, ages, jnp.int64(-1))
        wait = jnp.where(moment.instants > _MOST_AT_ONCE, jnp.inf, wait)
        moment = Moment(moment.now + since, moment.state, wait, upcoming, moment.instants[None])
        changed = {"moment": Records.of(moment), "running": Records.of(draws)}
        return tables | changed | {"work": work, "ages": ages[None]}

    def rebased(self, tables: Tables) -> tuple[Tables, Array]:
        moment = tables["moment"].columns
        shift = jnp.floor(moment.now[0])
        return tables | {"moment": Records.of(moment._replace(now=moment.now - shift))}, shift


def _jumps(means: Array, first: Array) -> Array:
    """``Numbers.jumps``, from the mean times of each state's clocks. A mean of 0 is at once."""
    at_once = jnp.where(means == 0, first, np.iinfo(np.int32).max)
    hurried = (means == 0).any(1, keepdims=True)
    summed = jnp.cumsum(jnp.where(hurried, at_once == at_once.min(1, keepdims=True), 1 / means), 1)
    total = summed[:, -1:]
    return jnp.concatenate([jnp.where(hurried, 0, 1 / total), summed[:, :-1] / total], 1)
