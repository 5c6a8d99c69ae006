"""Single paths of a network or a protocol, event by event."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax import random
from aoi_jax._jax.float64 import in_float64
from aoi_jax._jax.memory import Memory, on_each_path
from aoi_jax._jax.tracing import Array, Host, is_single, tree_map, xp
from aoi_jax.arguments import Key, Name, Values
from aoi_jax.engines.base import Numbers, PathInputs, Timing
from aoi_jax.engines.choice import parted
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.events.engine import Events
from aoi_jax.engines.events.ledger import Fate
from aoi_jax.engines.protocol.engine import Machine
from aoi_jax.engines.stepping import Path, SteppingKernel
from aoi_jax.engines.totals import Wanted
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.tables import Table, Tabular

MAX_LINES = 20_000_000  # of all paths' traces
NO_DERIVATIVE = (
    "A sample path has no useful derivative: it misses the preemptions that a change of rate "
    "flips. Differentiate a mean from simulate(), or use sensitivity()."
)


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkTrace(Tabular):
    """What became of each update in a network. At time 0 it is empty, and every age is 0.

    Each array has an entry for each thing that happened, by path and then by time.

    Attributes:
        system: The network.
        path: The index of the path.
        time: When it happened.
        fate: ``generated``; ``delivered`` to a place, or ``stale`` there; or on a link ``lost``,
            ``preempted``, ``replaced`` while it waited, or ``dropped``.
        generated: The update's stamp.
        entry: The flat index, in a metric, of the place that it reached or was bound for.
        link: The index of its link, or -1 at its source.

    >>> from aoi_jax import Line, sample_paths
    >>> str(sample_paths(Line(1.0, [1.0]).to_network(), updates=5).fate[0])
    'generated'
    """

    system: Network
    path: Host
    time: Host
    fate: Host
    generated: Host
    entry: Host
    link: Host

    def sawtooth(
        self, node: Name | None = None, path: int = 0, source: Name | None = None
    ) -> tuple[Host, Host]:
        """The corners (times, ages) of one source's age at one place; by default the monitor."""
        path = checks.count("path", path, 0, int(self.path.max()))
        starts, stamps = self._deliveries(path, self.system.entry(node, source))
        times = np.append(np.repeat(starts, 2)[1:], self.time[self.path == path].max())
        return times, times - np.repeat(stamps, 2)

    def age(self, times: Values) -> Host:
        """(paths, times, places, sources). It means little after the last update."""
        at = np.asarray(checks.times("times", times))
        wiring = self.system.wiring
        found = np.full((self.path.max() + 1, len(at), wiring.reach.size), np.nan)
        for path, entry in np.ndindex(len(found), wiring.reach.size):
            if wiring.reach.flat[entry]:
                starts, stamps = self._deliveries(path, entry)
                ages = at - stamps[np.searchsorted(starts, at, "right") - 1]
                found[path, :, entry] = 0 if wiring.always_fresh.flat[entry] else ages
        return found.reshape(*found.shape[:2], *wiring.reach.shape)

    def _deliveries(self, path: int, entry: int) -> tuple[Host, Host]:
        own = (
            (self.path == path)
            & (self.entry == entry)
            & np.isin(self.fate, ["generated", "delivered"])
        )
        return np.append(0, self.time[own]), np.append(0, self.generated[own])

    def to_table(self) -> Table:
        net = self.system
        place, column = np.divmod(self.entry, len(self.system.source_names))
        links = [*(f"{link.tail} -> {link.head}" for link in net.graph.links), ""]
        table = Table(len(self.time), [], "what became of each update, by path and time")
        table.add("path", "path", self.path, "d").add("time", "time", self.time, ".6g")
        table.add("source", "source", np.array(net.source_names, object)[column])
        table.add("generated", "generated", self.generated, ".6g").add("fate", "fate", self.fate)
        table.add("link", "link", np.array(links, object)[self.link])
        return table.add("place", "place", np.array(net.places, object)[place])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ProtocolTrace(Tabular):
    """The first events of each path of a protocol. Arrays have the shape (paths, events).

    Attributes:
        system: The protocol.
        time: When each event happened.
        state: The index, in ``system.states``, of the state before it.
        event: The index of its name, in ``system.listing.names``.
        to: The index of the state after it.
        ages: All ages just after it, along a last axis, in the order of ``system.listing.ages``.

    >>> from aoi_jax import models, sample_paths
    >>> sample_paths(models.energy_harvesting([1.0]), updates=6).time.shape
    (1, 6)
    """

    system: Protocol
    time: Array
    state: Array
    event: Array
    to: Array
    ages: Array

    def sawtooth(
        self, node: Name | None = None, path: int = 0, source: None = None
    ) -> tuple[Host, Host]:
        """The corners (times, ages) of one monitor's age."""
        monitor = self.system.entry(node, source)
        path = checks.count("path", path, 0, len(self.time) - 1)
        times, ages, slopes = self._stretches(path)
        after = ages[:, monitor]
        before = after[:-1] + np.diff(times) * slopes[:-1, monitor]
        return np.repeat(times, 2)[1:], np.append(np.stack([after[:-1], before], 1), after[-1])

    def age(self, times: Values) -> Host:
        """(paths, times, monitors). It is NaN after a path's last event."""
        at = np.asarray(checks.times("times", times))
        return np.stack([self._between_events(path, at)[0] for path in range(len(self.time))])

    def running_average(self, times: Values) -> Host:
        """The same for the age averaged from time 0."""
        at = np.asarray(checks.times("times", times))
        areas = np.stack([self._between_events(path, at)[1] for path in range(len(self.time))])
        return np.asarray(areas / np.where(at > 0, at, 1)[:, None])

    def _stretches(self, path: int) -> tuple[Host, Host, Host]:
        """From time 0 and from each event: the time, and the monitors' ages and slopes."""
        listing = self.system.listing
        own = slice(listing.monitors)
        ages = np.pad(np.asarray(self.ages[path, :, own], float), ((1, 0), (0, 0)))
        states = np.append(self.state[path, 0], self.to[path])
        slopes = ~listing.frozen[states, own] * (not listing.slotted)
        return np.append(0.0, self.time[path]), ages, slopes

    def _between_events(self, path: int, times: Host) -> tuple[Host, Host]:
        """(times, monitors): the ages, and the areas under them."""
        starts, ages, slopes = self._stretches(path)
        widths = np.diff(starts)[:, None]
        areas = np.pad(
            np.cumsum(widths * (ages + slopes * np.append(widths, 0)[:, None] / 2)[:-1], 0),
            ((1, 0), (0, 0)),
        )
        last = np.searchsorted(starts, times, "right") - 1
        since = np.where(times <= starts[-1], times - starts[last], np.nan)[:, None]
        grown = since * slopes[last]
        return ages[last] + grown, areas[last] + since * (ages[last] + grown / 2)

    def to_table(self) -> Table | None:
        if not is_single(self.time, 2):
            return None
        listing = self.system.listing
        path = np.indices(self.time.shape)[0].ravel()
        table = Table(len(path), [], "each event, with the ages just after it")
        table.add("path", "path", path, "d").add("time", "time", np.ravel(self.time), ".6g")
        for key, names in (
            ("state", listing.states),
            ("event", listing.names),
            ("to", listing.states),
        ):
            table.add(key, key, np.array(names, object)[np.ravel(getattr(self, key))])
        for index, name in enumerate(listing.ages):
            table.add(f"age {name}", name, np.ravel(self.ages[..., index]), ".6g")
        return table


def of_protocol(protocol: Protocol, key: Key, paths: int, events: int) -> ProtocolTrace:
    """Follow so many events on each path."""
    checks.count(
        "paths times events times ages", paths * events * len(protocol.listing.ages), 1, MAX_LINES
    )
    engine = Machine(protocol.distributions, protocol.structure, is_coupled=True)
    notes, unit, _ = _follow(engine, _numbers(protocol, key), paths, events, np.inf)
    notes = notes[:, :events]
    state, event, to = (
        xp.where(notes[..., i] < np.inf, notes[..., i], 0).astype(np.int32) for i in (1, 2, 3)
    )
    return ProtocolTrace(protocol, notes[..., 0] * unit, state, event, to, notes[..., 4:] * unit)


def of_network(net: Network, key: Key, paths: int, updates: int) -> NetworkTrace:
    """Follow each path until its sources have made so many updates in all."""
    numbers = _numbers(net, key)
    engine = Events.of(net).coupled()
    checks.require_concrete(
        numbers, "a network's trace has no fixed length. Take it outside jit, vmap and grad."
    )
    lines = 4 * updates
    timed = net.wiring.fresh.all()  # with no updates to count, time counts
    while True:
        checks.count("the lines of all paths' traces", paths * lines, 1, MAX_LINES)
        notes, unit, faults = _follow(engine, numbers, paths, lines, updates if timed else np.inf)
        made = np.cumsum((notes.fate == Fate.GENERATED) & (notes.time < np.inf), 1)
        whole = np.isinf(notes.time[:, -1]).all() if timed else made[:, -1].min() > updates
        if faults.any() and (larger := engine.enlarged()):
            engine = larger
        elif whole:
            break
        else:
            lines *= 4
    path, line = np.nonzero(
        (made <= updates) & (notes.time < np.inf) & (notes.entry < len(engine.entries))
    )
    time, fate, link, stamp, entry = (column[path, line] for column in notes)
    names = np.array([fate.name.lower() for fate in Fate])
    link = np.where(fate == Fate.GENERATED, -1, link)
    return NetworkTrace(
        net, path, time * unit, names[fate], stamp * unit, engine.entries[entry], link
    )


def _numbers(system: Network | Protocol, key: Key) -> Numbers:
    numbers = parted(system, on_events=True).numbers
    return numbers._replace(key=checks.seed_words(key)[None], stream=np.zeros(1, np.int32))


def _follow(
    engine: Engine, numbers: Numbers, paths: int, lines: int, end: float
) -> tuple[Any, Array, Array]:
    """So many notes of each path, unless time ``end`` comes first; the unit; the faults."""
    kernel = dataclasses.replace(
        engine.kernel(Wanted(engine.tallies)), notes=1 << lines.bit_length()
    )  # type: ignore[type-var]

    def run(numbers: Numbers) -> tuple[Any, Array, Array]:
        seeds = random.splitmix64(numbers.seed, np.arange(1, paths + 1))
        none = np.zeros(1)
        inputs = engine.path_inputs(numbers, Timing(none, none, none), seeds[:1], np.ones(1, bool))
        unit = inputs.unit[0]
        inputs = tree_map(lambda a: xp.repeat(xp.moveaxis(a, -1, 0), paths, 0), inputs)._replace(
            seed=seeds
        )
        notes, faults = _notes(kernel, inputs, engine.shared, end)
        return notes, unit, faults

    return in_float64(run, numbers, refusal=NO_DERIVATIVE)


@functools.partial(jax.jit, static_argnums=0)
def _notes(
    kernel: SteppingKernel, inputs: PathInputs, shared: Any, end: float
) -> tuple[Any, Array]:
    paths = jax.vmap(lambda own: Path(own, None, jnp.zeros(()), kernel.derive(own, shared)))(inputs)
    first = jax.vmap(lambda path: kernel.begin(path._replace(shared=shared)))(paths)

    def steps(path: Path, tables: dict[str, Any]) -> dict[str, Any]:
        memory = Memory.of(tables, wide=False)
        path = path._replace(shared=shared)
        room = len(memory.table("notes")) - 1
        memory.repeat(
            lambda: (memory.table("noted")[0] < room) & (kernel.next_time(memory, path) < end),
            lambda: kernel.step(memory, path),
        )
        return memory.tables()

    tables = on_each_path(steps, False, paths, first)
    notes = getattr(tables["notes"], "columns", tables["notes"])
    return tree_map(lambda a: a[:, :-1], notes), tables.get("faults", jnp.zeros(1))
