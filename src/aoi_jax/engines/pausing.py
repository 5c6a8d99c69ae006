"""Paths that pause, are looked at, and go on: with other numbers, or as copies of each other.

Here all paths share one row of inputs, and an array has the path first.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.hints import apart
from aoi_jax._jax.memory import Memory, Tables, on_each_path
from aoi_jax._jax.tracing import Array, Host, tree_map
from aoi_jax.engines.base import Numbers, PathInputs, Timing
from aoi_jax.engines.clocks import START_DRAW
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.stepping import Glance, Path, SteppingKernel
from aoi_jax.engines.totals import Wanted
from aoi_jax.systems.distributions import Deterministic, Distribution, Exponential
from aoi_jax.systems.distributions.survival import Survival

_AT_THE_TIME = 1 + 1e-12  # so that an event at the very time of a pause happens before it
_REDRAW = START_DRAW + 8
_MEMORYLESS = -1
_FIXED = -2


def kernel_of(engine: Engine, platform: str) -> SteppingKernel:
    """The kernel of a network's or a protocol's engine, for paths that pause."""
    kernel = engine.kernel(Wanted(engine.tallies))
    assert isinstance(kernel, SteppingKernel)
    return dataclasses.replace(kernel, pauses=True).on(platform)


def inputs_of(engine: Engine, numbers: Numbers) -> PathInputs:
    """Of a path that starts empty, from one row of numbers."""
    none = np.zeros(1)
    seeds = np.zeros(1, np.uint64)
    inputs = engine.path_inputs(numbers, Timing(none, none, none), seeds, np.ones(1, bool))
    return tree_map(lambda field: field[..., 0], inputs)


class Lifetimes(NamedTuple):
    """What lets a copy of a path draw the rest of each running clock anew."""

    table: Host  # for each shape that a kernel draws: its place in the next, or a plain kind's code
    hazards: list[tuple[Host, Host]]  # points, and minus the log of the chance to outlast each

    @classmethod
    def of(cls, shapes: tuple[Distribution, ...]) -> "Lifetimes":
        """Raises ValueError for a user's distribution that has no ``cdf``."""
        plain = {Exponential(): _MEMORYLESS, Deterministic(): _FIXED}
        general = [shape for shape in dict.fromkeys(shapes) if shape not in plain]
        codes = plain | {shape: place for place, shape in enumerate(general)}
        table = np.array([codes[shape] for shape in shapes])
        return cls(table, [(one.points, one.hazard) for one in map(Survival.of, general)])

    def whole(self, seed: Array, clocks: Array, ran: Array, drawn: Array) -> Array:
        """A new length for draws that have run so long, in their own means."""
        uniform = random.uniform(seed, jnp.arange(1, len(ran) + 1), _REDRAW)
        more = random.exponential(uniform).astype(ran.dtype)
        codes = jnp.asarray(self.table)[clocks]
        found = jnp.where(codes == _FIXED, drawn, ran + more)
        for place, (points, hazard) in enumerate(self.hazards):
            own = jnp.interp(jnp.interp(ran, points, hazard) + more, hazard, points)
            found = jnp.where(codes == place, own, found)
        return found


@dataclasses.dataclass(frozen=True)
class Paths:
    """What can be done with many paths. Each call takes a new seed for each of them."""

    kernel: SteppingKernel
    shared: Any

    def start(self, inputs: PathInputs, seeds: Array) -> Tables:
        """At time zero."""
        return jax.vmap(lambda seed: self.kernel.first_tables(self._path(inputs, seed)))(seeds)

    def run(self, inputs: PathInputs, tables: Tables, seeds: Array, until: Array) -> Tables:
        """Up to a time for each."""
        derived = self.kernel.derive(inputs, self.shared)

        def steps(tables: Tables, seed: Array, until: Array) -> Tables:
            path = Path(inputs._replace(seed=seed), self.shared, jnp.zeros(()), derived)
            memory = Memory.of(tables, self.kernel.wide)
            self.kernel.run(memory, path, until)
            return memory.tables()

        return on_each_path(steps, self.kernel.wide, tables, seeds, until * _AT_THE_TIME)

    def glance(self, inputs: PathInputs, tables: Tables, times: Array) -> Glance:
        """What each shows at the time that it has run to."""
        path = self._path(inputs, inputs.seed)
        return jax.vmap(lambda own, time: self.kernel.glance(own, path, time))(tables, times)

    def resumed(
        self,
        inputs: tuple[PathInputs, PathInputs],
        tables: Tables,
        seeds: Array,
        times: Array,
        lifetimes: Lifetimes | None = None,
    ) -> Tables:
        """From the first inputs to the second. A clock keeps its work, or draws its rest anew."""

        def one(tables: Tables, seed: Array, time: Array) -> Tables:
            def whole(clocks: Array, ran: Array, drawn: Array) -> Array:
                if lifetimes is None:
                    return drawn
                return apart(lifetimes.whole, seed, clocks, ran, drawn)

            before, after = (self._path(own, seed) for own in inputs)
            return self.kernel.resumed(tables, before, after, time, whole)

        return jax.vmap(one)(tables, seeds, times)

    def _path(self, inputs: PathInputs, seed: Array) -> Path:
        derived = self.kernel.derive(inputs, self.shared)
        return Path(inputs._replace(seed=seed), self.shared, jnp.zeros(()), derived)
