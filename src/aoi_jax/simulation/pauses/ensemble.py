"""Weighted ensembles: paths with weights, which are copied and pruned to fill the tail evenly.

At each pause the paths of an ensemble are ranked, the oldest first, and their weights are laid end
to end. That line is cut into strata that shrink by a fixed factor toward the tail. Each stratum
picks the path at a random point of it, which goes on with the stratum's weight. So the weight past
any age keeps its mean, and every factor of e in the tail holds as many paths as any other.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.memory import Tables
from aoi_jax._jax.records import pick_rows
from aoi_jax._jax.tracing import Array, tree_map
from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.pausing import Lifetimes, Paths
from aoi_jax.engines.stepping import SteppingKernel

PATHS = 512  # of an ensemble
PAUSES = 16  # in one call
DEEPEST = 1e-13  # the weight of the first stratum
_EDGES = np.append(0, np.geomspace(DEEPEST, 1, PATHS))
WEIGHTS = np.diff(_EDGES)  # of the paths of an ensemble, in their order
PATHS_A_FOLD = PATHS / -math.log(DEEPEST)  # that each factor of e in the tail holds


class Focus(NamedTuple):
    """What ranks a path."""

    entry: Array
    upstream: Array  # (clocks,): 1 where work that waits can hold that entry back
    worth: Array  # the age that a unit of that work counts for


class Sightings(NamedTuple):
    """(pauses, ensembles, paths): each path at each pause."""

    age: Array
    backlog: Array  # the work that waits upstream
    counts: Array
    faults: Any  # (): whether any path has met one


def _seeds(seeds: Array, turn: Array | int) -> Array:
    """For each path of each ensemble."""
    return random.splitmix64(
        random.splitmix64(seeds, turn)[:, None], np.arange(1, PATHS + 1)[None]
    ).ravel()


def started(
    kernel: SteppingKernel, _: int, shared: Any, inputs: PathInputs, seeds: Array
) -> Tables:
    """Some ensembles at time zero, from a seed for each."""
    return Paths(kernel, shared).start(inputs, _seeds(seeds, 1))


def advanced(
    kernel: SteppingKernel,
    ensembles: int,
    shared: Any,
    inputs: PathInputs,
    lifetimes: Lifetimes,
    focus: Focus,
    tables: Tables,
    seeds: Array,
    times: Array,
) -> tuple[Tables, Sightings]:
    """Run some ensembles through pauses at the ``times`` (pauses, ensembles)."""
    paths = Paths(kernel, shared)

    def pause(tables: Tables, item: tuple[Array, Array]) -> tuple[Tables, Sightings]:
        turn, time = item
        until = jnp.repeat(time, PATHS)
        tables = paths.run(inputs, tables, _seeds(seeds, 2 * turn), until)
        seen = paths.glance(inputs, tables, until)
        age = seen.ages[:, focus.entry].reshape(ensembles, PATHS)
        backlog = (seen.backlog * focus.upstream[None]).sum(1).reshape(age.shape)
        # A backlog builds up before the age shows it, so either can rank a path high.
        picked = jax.vmap(_picked)(
            jnp.maximum(age, backlog * focus.worth), random.uniform(seeds, turn)
        )
        picked = (picked + PATHS * np.arange(ensembles)[:, None]).ravel()
        copies = tree_map(lambda table: pick_rows(table, picked), tables)
        copies = paths.resumed(
            (inputs, inputs), copies, _seeds(seeds, 2 * turn + 1), until, lifetimes
        )
        return copies, Sightings(age, backlog, seen.counts.reshape(age.shape), seen.faults.any())

    return jax.lax.scan(pause, tables, (jnp.arange(1, PAUSES + 1), times))


def _picked(scores: Array, offset: Array) -> Array:
    """The path that each stratum of one ensemble takes."""
    # Scores are never negative, so their bits sort as they do. The lowest carry each one's index.
    keys = scores.astype(jnp.float32).view(jnp.int32) & -PATHS | np.arange(PATHS, dtype=np.int32)
    order = jnp.sort(keys)[::-1] & (PATHS - 1)
    ends = jnp.cumsum(jnp.asarray(WEIGHTS)[order])
    places = jnp.searchsorted(ends, _EDGES[:-1] + offset * WEIGHTS, method="scan_unrolled")
    return order[jnp.minimum(places, PATHS - 1)]
