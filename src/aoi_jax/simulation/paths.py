"""Single sample paths, update by update: from random clocks, or from your own."""

import dataclasses
import functools
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax import random
from aoi_jax._jax.float64 import in_float64
from aoi_jax._jax.tracing import Array, Host, is_traced, tree_map, xp
from aoi_jax.arguments import Key, Values
from aoi_jax.engines import clocks
from aoi_jax.engines.base import tie_tolerance
from aoi_jax.engines.tandem import hops
from aoi_jax.engines.tandem.engine import Tandem
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.node import Clock
from aoi_jax.engines.tandem.stream import NEVER, Update, start_marker
from aoi_jax.simulation import traces
from aoi_jax.simulation.traces import NetworkTrace, ProtocolTrace
from aoi_jax.systems.accept import checked as checked_system
from aoi_jax.systems.disciplines import DISCIPLINES
from aoi_jax.systems.line import Line, checked, is_lossy, is_valid
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import System
from aoi_jax.tables import Table, Tabular

MAX_DEPARTURES = 50_000_000  # paths times updates times nodes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SamplePaths(Tabular):
    """What happened to each update. At time 0 the line is empty and every age is 0.

    Arrays from ``sample_paths`` have a first axis for the path; those from ``replay`` have none.

    Attributes:
        arrivals: (updates,): when each update was generated.
        departures: (updates, nodes): when it left each node, or inf if it never did.

    >>> replay(Line(1.0, [1.0]), [1.0, 2.0], [[0.5], [0.5]]).departures.ravel()
    array([1.5, 3.5])
    """

    arrivals: Array
    departures: Array

    def age(self, times: Values) -> Array:
        """The age at each node's output: (times, nodes). It means little after the last arrival."""
        return self._at(times, lambda start, stamp, area, t: t - stamp)

    def running_average(self, times: Values) -> Array:
        """The age averaged from time 0 to each of ``times``: (times, nodes)."""

        def average(start: Array, stamp: Array, area: Array, t: Array) -> Array:
            return (area + (t - start) * ((t + start) / 2 - stamp)) / np.where(t > 0, t, 1)

        return self._at(times, average)

    def sawtooth(self, node: int = -1, path: int = 0) -> tuple[Array, Array]:
        """The corners (times, ages) of the age at one node, up to the last arrival."""
        arrivals, departures = self._stacked()
        path = checks.count("path", path, -len(arrivals), len(arrivals) - 1)
        node = checks.node_index(node, departures.shape[-1])
        starts, stamps = _deliveries(arrivals[path], departures[path, :, node])
        shown = starts <= arrivals[path, -1]
        times = np.append(np.repeat(starts[shown], 2)[1:], arrivals[path, -1])
        return times, times - np.repeat(stamps[shown], 2)

    def to_table(self) -> Table | None:
        if is_traced(self):
            return None
        arrivals, departures = self._stacked()
        path, update = np.indices(arrivals.shape).reshape(2, -1)
        table = Table(len(path), [], "when each update was generated, and left each node")
        table.add("path", "path", path, "d").add("update", "update", update, "d")
        table.add("generated", "generated", arrivals.ravel(), ".6g")
        for index, times in enumerate(departures.reshape(len(path), -1).T, 1):
            table.add(f"node_{index}", f"node {index}", times, ".6g")
        return table

    def _stacked(self) -> tuple[Host, Host]:
        checks.require_concrete(self, "read the ages of sample paths outside jit, vmap and grad.")
        arrivals, departures = (np.asarray(a, float) for a in (self.arrivals, self.departures))
        shape = departures.shape[-2:]
        return arrivals.reshape(-1, shape[0]), departures.reshape(-1, *shape)

    def _at(self, times: Values, value: Any) -> Array:
        times = checks.times("times", times)
        arrivals, departures = self._stacked()
        result = np.empty((len(arrivals), len(times), departures.shape[-1]))
        for path, index in np.ndindex(len(arrivals), departures.shape[-1]):
            starts, stamps = _deliveries(arrivals[path], departures[path, :, index])
            teeth = np.diff(starts) * ((starts[1:] + starts[:-1]) / 2 - stamps[:-1])
            areas = np.append(0, np.cumsum(teeth))
            tooth = np.searchsorted(starts, times, side="right") - 1
            result[path, :, index] = value(starts[tooth], stamps[tooth], areas[tooth], times)
        return result.reshape(*self.arrivals.shape[:-1], *result.shape[1:])


@overload
def sample_paths(
    line: Line, key: Key = 0, *, paths: int = 1, updates: int = 200
) -> SamplePaths: ...
@overload
def sample_paths(
    line: Network, key: Key = 0, *, paths: int = 1, updates: int = 200
) -> NetworkTrace: ...
@overload
def sample_paths(
    line: Protocol, key: Key = 0, *, paths: int = 1, updates: int = 200
) -> ProtocolTrace: ...
def sample_paths(
    line: System, key: Key = 0, *, paths: int = 1, updates: int = 200
) -> SamplePaths | NetworkTrace | ProtocolTrace:
    """Follow ``updates`` updates through an empty system, on each of ``paths`` paths.

    Args:
        line: A line; a network, which gives a ``NetworkTrace``; or a protocol, which gives a
            ``ProtocolTrace``.
        key: A JAX key or an int seed.
        paths: The number of independent paths.
        updates: The number of updates on each; for a protocol, of events.

    Raises:
        ValueError: Past 5e7 paths times updates times nodes.

    >>> sample_paths(Line(1.0, [1.0, 0.5]), key=0, paths=10, updates=200).departures.shape
    (10, 200, 2)
    """
    line = checked_system(line)
    paths = checks.count("paths", paths, 1, MAX_DEPARTURES)
    updates = checks.count("updates", updates, 1, MAX_DEPARTURES)
    return _followed(line, key, paths, updates)


@functools.singledispatch
def _followed(
    line: System, key: Key, paths: int, updates: int
) -> SamplePaths | NetworkTrace | ProtocolTrace:
    raise ValueError(
        "a channel samples its sources in slots, so it has no updates to follow from place to "
        "place. Take it through single slots with slotted.step."
    )


_followed.register(Network, traces.of_network)
_followed.register(Protocol, traces.of_protocol)


@_followed.register
def _of_line(line: Line, key: Key, paths: int, updates: int) -> SamplePaths:
    checks.count("paths times updates times nodes", paths * updates * line.nodes, 1, MAX_DEPARTURES)
    form, shared = _compiled(line)

    def run(rates: Array, loss: Array, valid: Array, words: Array) -> SamplePaths:
        gaps, services, erased = _draw(
            form, shared, paths, updates, loss, random.row_seeds(words, np.zeros(1, int))
        )
        means = rates[0] / rates[1:, None, None]
        tolerance = tie_tolerance(rates) if form.ties else None
        times = _follow(form, shared, gaps, services * means, erased, tolerance)
        unit = jnp.where(valid, 1 / rates[0], jnp.nan)
        return SamplePaths(*(time * unit for time in times))

    arguments = (line.rates, line.loss, is_valid(line), checks.seed_words(key))
    return in_float64(run, *arguments, refusal=traces.NO_DERIVATIVE)


def replay(
    line: Line,
    interarrivals: Values,
    services: Values,
    *,
    lost: Values | None = None,
    key: Key | None = None,
) -> SamplePaths:
    """Pass your own clocks through a line. Of the line, only the disciplines and the loss matter.

    Args:
        line: The line.
        interarrivals: (updates,): the time from each update's predecessor, or from 0, to it.
        services: (updates, nodes): the time that each update would need at each node.
        lost: (updates, nodes): true where an update would be erased as it leaves a node.
        key: Draws the erasures of a lossy line instead.

    >>> replay(Line(1.0, [1.0]), [1.0, 1.0], [[1.5], [0.5]]).departures
    array([[inf],
           [2.5]])
    """
    line = checked(line)
    gaps = checks.times("interarrivals", interarrivals)
    shape = (len(gaps), line.nodes)
    checks.count("updates times nodes", shape[0] * shape[1], 1, MAX_DEPARTURES)
    services = _table("services", checks.as_floats("services", services), shape)
    checks.require("services", services, checks.is_time, "finite and at least 0")
    if lost is not None and key is not None:
        raise ValueError("lost and key both say which updates are erased. Give only one of them.")
    if lost is None and key is None and is_lossy(line):
        raise ValueError(
            "the line loses updates. Pass key= to draw the losses, or list them in lost=."
        )
    if lost is not None:
        lost = _table("lost", xp.asarray(lost), shape)
        checks.require("lost", lost, lambda a: np.isin(a, (0, 1)), "true or false")
    form, shared = _compiled(line)

    def run(gaps: Array, services: Array, loss: Array, lost: Array, words: Array) -> SamplePaths:
        if lost is None:
            erased = _draw(
                form, shared, 1, len(gaps), loss, random.row_seeds(words, np.zeros(1, int))
            )[2]
        else:
            erased = (lost != 0).T[..., None]
        tolerance = xp.maximum(tie_tolerance(gaps), tie_tolerance(services))
        total = gaps.sum() + services.sum()
        unit = xp.ldexp(1.0, xp.frexp(total)[1])  # a power of two, so that scaling is exact
        scaled = (gaps[:, None] / unit, services.T[..., None] / unit)
        times = _follow(form, shared, *scaled, erased, tolerance)
        valid = checks.is_time(gaps).all() & checks.is_time(services).all()
        return SamplePaths(*(time[0] * jnp.where(valid, unit, jnp.nan) for time in times))

    if lost is None and key is None:
        lost = np.zeros(shape, bool)
    words = checks.seed_words(0 if key is None else key)
    return in_float64(run, gaps, services, line.loss, lost, words, refusal=traces.NO_DERIVATIVE)


def _compiled(line: Line) -> tuple[Form, Shared]:
    if any(size is not None for size in line.buffer):
        raise ValueError(
            "single paths of a line take no buffer. Use sample_paths(line.to_network())."
        )
    for name in set(line.discipline):
        if DISCIPLINES[name].is_served is None:
            raise ValueError(
                f"single paths need a discipline's is_served rule, and {name!r} has none. "
                "Add it, or use simulate."
            )
    if any(array == "shapes" for array, _ in line.traced):
        raise ValueError("single paths of a line take no traced shape. Pass a number.")
    engine = Tandem(line.distributions, line.discipline, is_lossy(line), False, is_coupled=True)
    return engine.form, engine.shared


def _table(name: str, values: Array, shape: tuple[int, int]) -> Array:
    if values.shape != shape:
        raise ValueError(
            f"{name} has shape {values.shape}, but must have shape {shape}: a row for each of "
            "interarrivals, and a column for each node."
        )
    return values


def _deliveries(arrivals: Array, departures: Array) -> tuple[Array, Array]:
    """When each tooth of the sawtooth starts, and the stamp that it counts from."""
    left = np.isfinite(departures)
    return np.append(0, np.maximum.accumulate(departures[left])), np.append(0, arrivals[left])


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _draw(
    form: Form, shared: Shared, paths: int, updates: int, loss: Array, seed: Array
) -> tuple[Array, Array, Array]:
    """Gaps (updates, paths) with mean 1; service draws and erasures (nodes, updates, paths)."""
    seeds = hops.stream_seeds(random.splitmix64(seed, jnp.arange(1, paths + 1)), len(loss))
    serial = jnp.broadcast_to(jnp.arange(1, updates + 1)[:, None], (updates, paths))

    def one_node(index: Array) -> tuple[Array, Array]:
        uniform = hops.by_update(seeds[index + 1], serial)
        erased = uniform(clocks.LOSS_DRAW) < loss[index]
        return clocks.draw(form.families, shared.table, index + 1, uniform), erased

    gaps = clocks.draw(form.families, shared.table, 0, hops.by_update(seeds[0], serial))
    services, lost = jax.lax.map(one_node, jnp.arange(len(loss)))
    return gaps, services, lost


@functools.partial(jax.jit, static_argnums=0)
def _follow(
    form: Form, shared: Shared, gaps: Array, services: Array, erased: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Arrivals (paths, updates) and departures (paths, updates, nodes)."""
    updates, paths = gaps.shape
    lane = jnp.arange(paths)[None]
    stamps = jax.lax.scan(lambda t, gap: (t + gap, t + gap), jnp.zeros(paths), gaps)[1]
    tolerance = None if tolerance is None else jnp.full(paths, tolerance)
    start = start_marker((paths,), jnp.float64, numbered=True)
    end = Update(start.stamp + NEVER, start.stamp, start.stamp + updates + 1)
    serial = jnp.broadcast_to(jnp.arange(1.0, updates + 1)[:, None], gaps.shape)

    def joined(*parts: Update) -> Update:
        return tree_map(
            lambda *rows: jnp.concatenate([row.reshape(-1, paths) for row in rows]), *parts
        )

    def cross(arrivals: Update, item: tuple[Array, Array, Array]) -> tuple[Update, Array]:
        index, service, lost = item
        own = (jnp.asarray(arrivals.serial)[:-1].astype(int) - 1, lane)
        times = Clock(
            *(
                jnp.asarray(a).at[own].get(mode="clip", wrap_negative_indices=False)
                for a in (service, lost)
            )
        )
        discipline = jnp.asarray(shared.discipline)[index]
        sent = hops.cross(
            form, discipline, hops.idle(form, start), arrivals, times, jnp.ones(paths), tolerance
        ).sent
        # The node let each update out in a later cell: move them back, and end the stream again.
        sent = tree_map(lambda rows: rows[1:], sent)
        number = jnp.asarray(sent.serial).astype(int)
        left = jnp.full((updates, paths), jnp.inf)
        place = jnp.where(number > 0, number - 1, updates)
        return joined(sent, end), left.at[place, lane].set(sent.time, mode="drop")

    source = joined(start, Update(stamps, stamps * 0, serial), end)
    departures = jax.lax.scan(cross, source, (jnp.arange(len(services)), services, erased))[1]
    return stamps.T, departures.T
