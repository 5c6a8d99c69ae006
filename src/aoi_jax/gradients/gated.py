"""Gated ticks: an unbiased gradient of the mean age on the paper's line, for all rates at once.

With fake updates, position i is a Poisson clock whose tick copies the age upstream; position 0 is
the source, whose tick sets its age to zero. The derivative by rate i is the summed effect of its
ticks, over the rate. The effect of a tick is the age that it removes (known going forward) times
how long that age would have stayed in view (known going backward).

The clocks are merged into one sequence of ticks. Given their order, each gap has the mean
1 / sum(rates), so time is counted in ticks, exactly, in integers.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoi_jax._jax import random
from aoi_jax._jax.tracing import IN_BOUNDS, Array, namespace
from aoi_jax.simulation import metrics
from aoi_jax.simulation.batch import Settings
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.runner import Progress, Runner
from aoi_jax.simulation.tandem.stream import row, set_row

_BATCH = 32  # ticks drawn at once
_MOST_TICKS = 2**30  # in a warm-up; the age that a tick removes is stored as int32


class Job(NamedTuple):
    """One line. The last axis is the path, along which only the seed varies."""

    edges: Array  # (nodes, ·): the cumulative shares of the positions' rates
    weights: Array  # (1 + nodes, objectives, ·): of each position's age in each objective
    warmup: Array  # in batches of ticks
    window: Array
    seed: Array


class State(NamedTuple):
    """A block of paths between two chunks."""

    progress: Array
    totals: Array  # (1 + nodes, objectives, paths): the summed effects of each position's ticks
    stamps: Array  # (1 + nodes, paths): the tick at which each position's update was generated
    done: Array  # batches so far


@dataclasses.dataclass(frozen=True)
class GatedKernel:
    """Goes forward through a chunk of ticks, then back from one warm-up past its end."""

    nodes: int
    objectives: int

    @property
    def bytes_per_path(self) -> int:
        """The memory that one path needs, roughly."""
        return 16 * _BATCH * self._chunk + 64 * (1 + self.nodes) * self.objectives

    @property
    def _chunk(self) -> int:
        """Batches in a chunk: several warm-ups of a line with equal rates."""
        return min(max(self.nodes**2 // 6, 128), 2**16)

    def start(self, job: Job) -> State:
        """The state at time zero."""
        paths = len(job.seed)
        stamps = jnp.zeros((1 + self.nodes, paths), jnp.int64)
        return State(jnp.zeros(paths), jnp.zeros(job.weights.shape), stamps, jnp.int64(0))

    def advance(self, job: Job, state: State, effort: Array) -> State:
        """Run until the paths end, or for about ``effort`` hops of each."""
        end = job.warmup[0] + job.window[0]
        stop = jnp.minimum(end, state.done + effort / (8 * _BATCH))
        state = jax.lax.while_loop(lambda s: s.done < stop, lambda s: self._step(job, s), state)
        progress = jnp.where(state.done < end, state.done / end, 1.0)
        return state._replace(progress=jnp.full_like(state.progress, progress))

    def _step(self, job: Job, state: State) -> State:
        paths = jnp.arange(len(job.seed), dtype=jnp.int32)
        warmup, weights, first = job.warmup[0], job.weights[..., 0], state.done
        warming = first < warmup
        stop = jnp.minimum(first + self._chunk, jnp.where(warming, warmup, warmup + job.window[0]))

        def forward(batch: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            positions = self._positions(job, batch)

            def tick(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                stamps, removed = carry
                at = row(positions, k)
                upstream = stamps.at[jnp.maximum(at - 1, 0), paths].get(**IN_BOUNDS)
                new = jnp.where(at == 0, batch * _BATCH + k + 1, upstream)
                # Adding the change lets XLA update in place; setting the new stamp would copy.
                change = (new - stamps.at[at, paths].get(**IN_BOUNDS)).astype(jnp.int32)
                removed = set_row(removed, (batch - first) * _BATCH + k, change)
                change = row(removed, (batch - first) * _BATCH + k)
                return stamps.at[at, paths].add(change, **IN_BOUNDS), removed

            return jax.lax.fori_loop(0, _BATCH, tick, carry)

        def backward(back: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            batch = stop + warmup - 1 - back
            positions = self._positions(job, batch)

            def tick(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                # The time in view of position i is views[i] + weights[i] * (ticks still to come).
                views, effects = carry
                k = _BATCH - 1 - j
                at = row(positions, k)
                view = views.at[at, paths].get(**IN_BOUNDS)
                view += weights.at[at].get(**IN_BOUNDS) * (back * _BATCH + j + 1)
                change = row(removed, jnp.minimum(batch - first, self._chunk - 1) * _BATCH + k)
                effect = view * jnp.where(batch < stop, -change, 0)[:, None]
                both = jnp.stack([at, jnp.maximum(at - 1, 0)])
                moved = jnp.stack([-view, jnp.where(at[:, None] > 0, view, 0)])
                return (
                    views.at[both, paths[None]].add(moved, **IN_BOUNDS),
                    effects.at[at, paths].add(effect, **IN_BOUNDS),
                )

            return jax.lax.fori_loop(0, _BATCH, tick, carry)

        removed = jnp.zeros((self._chunk * _BATCH, len(paths)), jnp.int32)
        stamps, removed = jax.lax.fori_loop(first, stop, forward, (state.stamps, removed))
        effects = jnp.moveaxis(state.totals, 1, 2)
        batches = jnp.where(warming, 0, stop + warmup - first)
        _, effects = jax.lax.fori_loop(0, batches, backward, (jnp.zeros_like(effects), effects))
        return State(state.progress, jnp.moveaxis(effects, 2, 1), stamps, stop)

    def _positions(self, job: Job, batch: Array) -> Array:
        """Whose clock each tick of a batch is: (ticks, paths)."""
        index = batch * _BATCH + jnp.arange(1, _BATCH + 1)[:, None]
        uniform = random.uniform(job.seed[None], index)
        edges = job.edges[:, 0]
        if self.nodes <= 16:
            return sum((uniform > edge).astype(jnp.int32) for edge in edges)  # type: ignore[return-value]
        return jnp.searchsorted(edges, uniform).astype(jnp.int32)


def is_affordable(rates: Array, plan: Plan) -> Array:
    """Whether ticks suit the line. A very fast node ticks far more often than updates come."""
    ticks = rates.sum() / rates[0]  # for each update
    chunk = GatedKernel(len(rates) - 1, 1)._chunk * _BATCH
    look_ahead = plan.advised[0] * ticks
    cost = ticks * (1 + look_ahead / chunk / 2)
    return (cost <= 50 * len(rates)) & (look_ahead < _MOST_TICKS / 4)


def gradients(
    rates: Array,
    weights: Array,
    settings: Settings,
    plan: Plan,
    seed: Array,
    groups: int,
    progress: Progress | None = None,
) -> metrics.Pooled:
    """The gradients of weighted sums of the nodes' mean ages: (1 + nodes, objectives).

    ``weights`` has the shape (nodes, objectives).
    """
    xp = namespace(rates, weights, plan, seed)
    total = rates.sum()

    def batches(updates: Array) -> Array:
        count = xp.ceil(updates * total / rates[0] / _BATCH)
        return xp.where(plan.runs, count, 0).astype(xp.int64)

    job = Job(
        edges=(xp.cumsum(rates) / total)[:-1, None],
        weights=xp.concatenate([xp.zeros_like(weights[:1]), weights])[..., None],
        warmup=batches(plan.advised),  # it is also the look-ahead, so never a user's short one
        window=batches(plan.window),
        seed=seed,
    )
    runner = Runner.of(GatedKernel(*weights.shape), settings.devices, settings.paths)
    effects = runner.totals(job, range(settings.paths), groups, progress)[0]
    ticks = job.window[0] * _BATCH * metrics.group_sizes(settings.paths, groups)
    return metrics.ratio(effects / total / rates[:, None, None], ticks[None, None] * 1.0)
