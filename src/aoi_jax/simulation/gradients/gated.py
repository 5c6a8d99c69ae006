"""Gated ticks: an unbiased gradient of the mean age on the paper's line, for all rates at once.

With fake updates, position i is a Poisson clock whose tick copies the age upstream; position 0 is
the source, whose tick sets its age to zero. The derivative by rate i is the summed effect of its
ticks, over the rate. The effect of a tick is the age that it removes (known going forward) times
how long that age would have stayed in view (known going backward).

The clocks are merged into one sequence of ticks. Given their order, each gap has the mean
1 / sum(rates), so time is counted in ticks, exactly, in integers.

The ticks before and after a tick are independent, and so are the two factors of its effect. Their
covariance is then a control of mean zero, and without it the effect is the product of their means.
The number of each clock's ticks is a control too, since its law gives its share of them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.memory import on_each_path
from aoi_jax._jax.tracing import Array, divide, tree_map, xp
from aoi_jax.engines.base import Kernel, Timing
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.engines.totals import Wanted
from aoi_jax.simulation.batch import Batch
from aoi_jax.simulation.gradients import ticks
from aoi_jax.simulation.gradients.slopes import Slopes, Target
from aoi_jax.simulation.gradients.ticks import BATCH
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.statistics import pooling

_WHOLE_PIECES = 64  # a window is a multiple of this many batches, so that its pieces are equal
_MOST_TICKS = 2**30  # in a warm-up; stamps are int32, and only their differences count


class TickInputs(NamedTuple):
    """One line. The last axis is the path, along which only the seed varies."""

    timing: Timing  # in whole batches of ticks
    seed: Array
    path: Array


class Shared(NamedTuple):
    """What all paths have in common."""

    clocks: random.AliasTable  # picks each position by its rate
    weights: Any  # (1 + nodes, objectives): of each position's age in each objective


class TickBlock(NamedTuple):
    """A block of paths between two chunks."""

    progress: jax.Array
    sums: jax.Array  # (1 + nodes, terms, paths): ``ticks.terms``, summed over each position's ticks
    stamps: jax.Array  # (1 + nodes, paths): the tick at which each position's update was generated
    done: jax.Array  # batches so far


@dataclasses.dataclass(frozen=True)
class GatedKernel(Kernel):
    """Goes forward through a chunk of ticks, then back from one warm-up past its end."""

    nodes: int
    objectives: int
    wide: bool = False
    wanted = Wanted()
    divisible = True
    takes_turns = True

    def on(self, platform: str) -> "GatedKernel":
        """The form that suits a JAX platform."""
        return dataclasses.replace(self, wide=platform != "cpu")

    @property
    def bytes_per_path(self) -> int:
        """On a CPU the paths take turns, so they share the record of a chunk."""
        return 4 * BATCH * self.chunk * self.wide + 64 * (1 + self.nodes + BATCH) * self.objectives

    @property
    def chunk(self) -> int:
        """Batches in a chunk: several warm-ups of a line with equal rates."""
        return min(max(self.nodes**2 // (24 if self.wide else 8), 32), 2**14)

    def start(self, inputs: TickInputs, shared: Shared) -> TickBlock:
        """The state at time zero."""
        paths = len(inputs.seed)
        stamps = jnp.zeros((1 + self.nodes, paths), jnp.int32)
        sums = jnp.zeros((1 + self.nodes, 2 * self.objectives + 1, paths))
        return TickBlock(jnp.zeros(paths), sums, stamps, jnp.zeros(paths, jnp.int64))

    def advance(
        self, inputs: TickInputs, shared: Shared, state: TickBlock, effort: float
    ) -> TickBlock:
        """Run until the paths end, or for about ``effort`` hops of each."""
        end = inputs.timing.warmup[0] + inputs.timing.window[0]
        stop = jnp.minimum(end, state.done[0] + effort / (8 * BATCH))
        state = jax.lax.while_loop(
            lambda s: s.done[0] < stop, lambda s: self._step(inputs, shared, s), state
        )
        return state._replace(
            progress=jnp.where(state.done < end, state.done / jnp.maximum(end, 1), 1.0)
        )

    def _step(self, inputs: TickInputs, shared: Shared, state: TickBlock) -> TickBlock:
        warmup = inputs.timing.warmup[0]
        first = state.done[0]
        warming = first < warmup
        batches = jnp.minimum(warmup + ~warming * inputs.timing.window[0] - first, self.chunk)
        going_back = jnp.where(warming, 0, batches + warmup)

        def one_path(seed: jax.Array, *held: jax.Array) -> tuple[jax.Array, jax.Array]:
            def position(tick: jax.Array) -> jax.Array:
                return shared.clocks.pick(random.splitmix64(seed, tick + 1))

            chunk = ticks.Chunk(position, first, batches, going_back, self.chunk, shared.weights)
            return (ticks.by_batches if self.wide else ticks.one_by_one)(chunk, *held)

        held = (state.stamps.T, jnp.moveaxis(state.sums, -1, 0))
        stamps, sums = on_each_path(one_path, self.wide, inputs.seed, *held)
        return TickBlock(state.progress, jnp.moveaxis(sums, 0, -1), stamps.T, state.done + batches)


def is_affordable(rates: Array, plan: Plan) -> Array:
    """Whether ticks suit the line. A very fast node ticks far more often than updates come."""
    each = rates.sum() / rates[0]  # ticks for each update
    look_ahead = plan.advised[0] * each
    cost = each * (1 + look_ahead / (GatedKernel(len(rates) - 1, 1).chunk * BATCH) / 2)
    affordable: Array = (cost <= 50 * len(rates)) & (look_ahead < _MOST_TICKS / 4)
    return affordable


def estimate(batch: Batch, target: Target, progress: Progress | None = None) -> Slopes:
    """The derivatives of weighted sums of the mean ages, by every rate."""
    rates = batch.numbers.rates[0]
    plan = batch.plan
    options = batch.options
    position = np.arange(len(rates))[-len(batch.engine.entries) :]  # the source may have none
    weights = target.combine(
        {"age": (position[target.entries, None] == np.arange(len(rates))) * 1.0}
    ).T
    total = rates.sum()

    def batches(updates: Array) -> Array:
        return xp.where(plan.runs, xp.ceil(updates * total / rates[0] / BATCH), 0).astype(np.int64)

    # The warm-up is also the look-ahead, so it is never a user's short one.
    pieces = options.most_pieces
    window = (
        -(-batches(plan.window) // _WHOLE_PIECES) * _WHOLE_PIECES
        if pieces > 1
        else batches(plan.window)
    )
    inputs = TickInputs(
        Timing(batches(plan.advised), 0 * window, window), batch.numbers.seed, 0 * window
    )
    shared = Shared(random.AliasTable.of(xp.where(plan.runs, rates, 1)), weights)
    runner = Runner(
        GatedKernel(len(rates) - 1, weights.shape[1]),
        shared,
        options.devices,
        options.paths,
        pieces,
    )
    groups = (
        options.groups(batch.engine, batch.runner.kernel.wanted, options.paths)
        if target.values
        else 1
    )
    sums = runner.totals(inputs, range(options.paths), groups, progress)[0]
    count = window[0] * BATCH * pooling.group_sizes(options.paths, groups)
    effect = _effect(
        pooling.per_time(sums, count[None, None] * 1.0), rates / total, options.controls
    )
    slopes = pooling.Pooled._make(divide(-part, total) for part in effect)
    return Slopes(slopes.mean, slopes.stderr, xp.zeros(slopes.mean.shape, int))


def _effect(terms: pooling.Pooled, shares: Array, controlled: bool) -> pooling.Pooled:
    """(positions, objectives): the effect of the ticks, from their terms per tick."""
    objectives = terms.mean.shape[1] // 2
    parts = (slice(objectives), slice(objectives, -1), slice(-1, None))
    effect, view, removed = (tree_map(lambda a, own=own: a[:, own], terms) for own in parts)
    if not controlled:
        return effect
    residuals = view.residuals * removed.mean[..., None] + view.mean[..., None] * removed.residuals
    # The two means come from the same paths, so their product errs by their covariance.
    product = view.mean * removed.mean - (view.residuals * removed.residuals).sum(-1)
    return pooling.Pooled(
        divide(product, shares[:, None]), divide(residuals, shares[:, None, None])
    )
