"""One hop for a tile of cells: what it is compiled for, its random numbers, and its passage."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array
from aoi_jax.engines import clocks
from aoi_jax.engines.clocks import Family
from aoi_jax.engines.tandem import node, wide
from aoi_jax.engines.tandem.node import Clock, Node, Passage
from aoi_jax.engines.tandem.stream import Update
from aoi_jax.systems.disciplines import Discipline
from aoi_jax.systems.distributions import Uniforms

TILE = 32  # cells; a power of two


class Form(NamedTuple):
    """What a hop is compiled for."""

    families: tuple[Family, ...]
    disciplines: tuple[Discipline, ...]
    lossy: bool
    ties: bool
    coupled: bool
    dtype: Any  # of times
    wide: bool = False  # few, wide steps for an accelerator, in place of loops over single cells

    @property
    def has_queues(self) -> bool:
        """Whether any node has an unbounded queue."""
        return any(kind.room == np.inf for kind in self.disciplines)


class Shared(NamedTuple):
    """What all paths have in common."""

    table: clocks.ClockTable
    discipline: Array  # (nodes,): an index into the form's disciplines
    stages: Array  # the first node of each stage, and then the number of nodes, to the end


def stream_seeds(path_seed: Array, nodes: int) -> jax.Array:
    """Seeds of the source and then of each node: (nodes + 1, paths)."""
    return jnp.asarray(random.splitmix64(path_seed[None], jnp.arange(1, nodes + 2)[:, None]))


def by_update(seed: Array, serial: Array) -> Uniforms:
    """Random numbers that belong to the updates ``serial`` (cells, paths), wherever they are."""
    return functools.partial(random.uniform, seed[None], serial)


def by_cell(seed: Array, first: Array, cells: int, dtype: Any) -> Uniforms:
    """Random numbers for whole tiles of cells after cell ``first``. These cost less."""
    if dtype == np.float64:
        return by_update(seed, first + jnp.arange(1, cells + 1)[:, None])
    index = (first >> 1) + jnp.arange(1, cells // 2 + 1)[:, None]
    return functools.partial(random.uniform_pairs, seed[None], index, run=TILE // 2)


def erasures(form: Form, loss: Array, uniform: Uniforms) -> jax.Array | None:
    """Which updates a node erases as they leave, or None if no node erases any."""
    return uniform(clocks.LOSS_DRAW) < loss[None] if form.lossy else None


def cross(
    form: Form,
    discipline: Array,
    nodes: Node,
    arrivals: Update,
    times: Clock,
    mean: jax.Array,
    tolerance: jax.Array | None,
) -> Node:
    """``node.cross``, for the node's own discipline, and in the form that suits the device."""

    def under(code: int) -> Node:
        passage = Passage(form.disciplines[code], arrivals, times, mean, tolerance)
        return (wide.cross if form.wide else node.cross)(passage, nodes)

    return clocks.switch(discipline, under, len(form.disciplines))


def idle(form: Form, marker: Update) -> Node:
    """A node at time zero, from start markers."""
    waits = any(kind.waits for kind in form.disciplines)
    free = jnp.full_like(marker.stamp, -jnp.inf) if waits else None
    return Node(marker, free, jnp.zeros(marker.stamp.shape, bool) if form.lossy else None)
