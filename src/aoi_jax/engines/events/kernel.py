"""The event engine's kernel: the state of a network at time zero, and its totals at any time."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.memory import Memory, Tables
from aoi_jax._jax.records import Records
from aoi_jax._jax.tracing import Array, tree_map
from aoi_jax.engines import agenda, clocks
from aoi_jax.engines.base import FirstDraw, PathInputs
from aoi_jax.engines.events.layout import SERVER, SOURCE, Features, Layout
from aoi_jax.engines.events.ledger import Ledger, Note, Numbers, Server, Speed, Update
from aoi_jax.engines.events.scores import Scores, controls_of_an_inlet
from aoi_jax.engines.events.step import LinkState, Step
from aoi_jax.engines.stepping import Glance, Path, SteppingKernel, Whole
from aoi_jax.engines.totals import CONTROLS, Totals
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.parts import loss_chances

_STAMPED = ("freshest", "waiting")  # the tables of updates


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventKernel(SteppingKernel):
    """Simulates a block of paths of any network."""

    features: Features

    @property
    def bytes_per_path(self) -> int:
        features = self.features
        controls = features.entry_inlets * controls_of_an_inlet(features)
        words = 16 * features.timers + 4 * features.waiting + 5 * self.notes
        return 8 * (words + features.entries * 3 * (controls + self.wanted.rows))

    @property
    def draws_a_step(self) -> int:
        features = self.features
        most = 1 + max(features.most_copies, 1) * features.most_offers
        return most if features.families == (Exponential,) and not self.coupled else 0

    def derive(self, inputs: PathInputs, layout: Layout) -> Numbers:
        sources = len(inputs.means) - len(inputs.loss)
        loss = jnp.stack(loss_chances(inputs.loss, layout.burst), 1)
        routes = jnp.zeros(1)
        if self.features.most_routes:
            order = jnp.argsort(layout.tail, stable=True)
            tails = layout.tail[order]
            chances = inputs.chances[order]
            summed = jnp.append(0, jnp.cumsum(chances))
            low, high = (summed[jnp.searchsorted(tails, tails, side)] for side in ("left", "right"))
            routes = jnp.zeros(len(order)).at[order].set((summed[:-1] - low) / (high - low))
        timers = layout.timers.columns
        means = inputs.means[timers.clock]
        loss = jnp.pad(loss, ((sources, 0), (0, 0)))[timers.clock]
        period = jnp.where(timers.kind == SERVER, 0, means).max()
        return Numbers(Records.of(Speed(means, 1 / means)), loss, routes, period * inputs.tolerance)

    def begin(self, path: Path) -> Tables:
        features = self.features
        wanted = self.wanted
        inputs = path.inputs
        layout = path.shared
        timers = layout.timers.columns
        links = layout.links.columns
        due, draws = self._first_clocks(path)
        version, gain = (0.0 if kept else None for kept in (wanted.versions, wanted.controls))
        own_draws = features.lossy or features.most_routes or wanted.samples or self.wide
        serial, first_serial = (
            (0, timers.clock) if own_draws or not self.draws_a_step else (None, None)
        )
        # A server that starts busy holds an update that no place will want.
        held = Update(
            jnp.zeros(()),
            first_serial,
            jnp.where(timers.kind == SERVER, features.entries, timers.entry),
            version,
            gain,
        )
        servers = Server(due, held, draws if wanted.any_scores or self.pauses else None)
        inlets = (features.entries + 1) * features.entry_inlets
        always_fresh = jnp.where(jnp.arange(features.entries + 1) < features.entries, 0, jnp.inf)
        idle = jnp.where(due == jnp.inf, links.servers, 0)
        loss = jnp.where(timers.kind == SOURCE, 0, inputs.loss[links.number])
        losing = random.uniform(inputs.seed, timers.clock, clocks.START_DRAW + 1) < loss
        tables = {
            "now": jnp.zeros(1),
            **agenda.build(due),
            "servers": Records.of(servers),
            "freshest": Records.of(Update(always_fresh, serial, None, version)),
            "sums": jnp.zeros((features.entries + 1, wanted.rows)),
            "faults": jnp.zeros(1, jnp.int64),
        }
        pools = features.most_servers > 1
        optional = {
            "links": (
                features.waiting or pools or features.lossy,
                Records.of(
                    LinkState(
                        0 * idle,
                        0 * idle,
                        idle if pools else None,
                        losing if features.lossy else None,
                    )
                ),
            ),
            "waiting": (
                features.waiting or pools,
                Records.of(Update(jnp.zeros(max(features.waiting, 1)), serial, 0, version, gain)),
            ),
            "tickets": (features.conflates, jnp.full(len(layout.hops), -1)),
            "idle": (pools, jnp.arange(features.timers)),
            "oldest": (pools, jnp.zeros(1, jnp.int64)),
            "made": (wanted.versions, jnp.zeros((features.columns, 2))),
            "controls": (wanted.controls, jnp.zeros((inlets, controls_of_an_inlet(features)))),
            "scores": (wanted.scores, jnp.zeros((len(inputs.means), 2))),
            "notes": (
                self.notes,
                Records.of(Note(jnp.full(self.notes + 1, jnp.inf), 0, 0, jnp.zeros(()), 0)),
            ),
            "noted": (self.notes, jnp.zeros(1, jnp.int64)),
        }
        return tables | {name: table for name, (needed, table) in optional.items() if needed}

    def _first_clocks(self, path: Path) -> tuple[Array, Array]:
        """When each timer's clock first ends, and its draw."""
        inputs = path.inputs
        layout = path.shared
        families = self.features.families
        timers = layout.timers.columns
        index = jnp.arange(self.features.timers)
        table = layout.table._replace(parameter=inputs.shapes)
        serves = timers.kind == SERVER
        uniform = random.owned_by(
            inputs.seed, timers.clock, jnp.where(serves, -1 - index, timers.clock)
        )
        draws = clocks.draw(families, table, timers.clock, uniform)
        phase = layout.phase[timers.clock]
        share = jnp.where(jnp.isnan(phase), uniform(clocks.START_DRAW + 2), phase)
        link = layout.links.columns
        first = FirstDraw(
            time=draws * inputs.means[timers.clock] * share,
            uniform=uniform,
            memoryless=clocks.is_exponential(families, table, timers.clock),
            serves=serves,
            keeps_phase=(link.preempts == 0) & (link.unbounded == 0),
            depth=layout.depth,
        )
        pure_delay = (link.unbounded > 0) & (link.room == 0)
        due = jnp.maximum(inputs.first_ends(timers.clock, first), 1e-30)
        return jnp.where(pure_delay, jnp.inf, due), draws

    def next_time(self, memory: Memory, path: Path) -> Array:
        return agenda.Agenda(memory, self.features.timers).next_time

    def step(self, memory: Memory, path: Path) -> None:
        Step(self.features, memory, path, Ledger(self, self.features, memory, path))()

    def reading(self, tables: Tables, path: Path, time: Array) -> Totals:
        wanted = self.wanted
        entries = np.arange(self.features.entries)
        ledger = Ledger(self, self.features, Memory.of(tables, wide=True), path)
        known = jax.tree.map(lambda a: a[:-1], tables["freshest"].columns)
        lag = jnp.zeros(len(entries))
        if wanted.versions:
            made, times = tables["made"][path.shared.exits.columns.column[:-1]].T
            lag = (made - known.version) * (path.origin + time) - times
        zero = jnp.zeros(len(entries))
        keys = ~time.view(jnp.int64) - entries
        open_ramps = jax.vmap(ledger.terms)(
            jnp.asarray(entries), zero, time - known.stamp, zero, lag, keys
        )

        return Totals(
            tables["sums"][:-1] + open_ramps,
            *self._scores_so_far(tables, path, time),
            jnp.zeros(0),
            1.0 * tables["faults"],
        )

    def _scores_so_far(self, tables: Tables, path: Path, time: Array) -> tuple[Array, Array]:
        """The controls and the scores, with those of the draws that are running."""
        wanted = self.wanted
        features = self.features
        controls = jnp.zeros((0, 0))
        scores = jnp.zeros((len(path.inputs.means), 0))
        if not wanted.any_scores:
            return controls, scores
        scorer = Scores(wanted, features, Memory.of(tables, wide=True), path)

        def of_timer(index: Array, server: Server) -> tuple[Array, tuple[Array, Array]]:
            found = scorer.of_draw(index, server, time, False)
            inlet = scorer.inlet(index, server.update)
            return inlet, tree_map(lambda a: jnp.where(server.due < jnp.inf, a, 0), found)

        inlets, running = jax.vmap(of_timer)(jnp.arange(features.timers), tables["servers"].columns)
        if wanted.controls:
            controls = (
                tables["controls"].at[inlets, :CONTROLS].add(running[0])[: -features.entry_inlets]
            )
        if wanted.scores:
            scores = tables["scores"].at[path.shared.timers.columns.clock].add(running[1])
        return controls, scores

    def glance(self, tables: Tables, path: Path, time: Array) -> Glance:
        backlog = jnp.zeros(len(path.inputs.means))
        if self.features.waiting:
            links = path.shared.links.columns
            state = tables["links"].columns
            waiting = (state.joined - state.left) * (links.replaces == 0)
            work = waiting * path.derived.speeds.columns.mean / links.servers
            backlog = backlog.at[path.shared.timers.columns.clock].add(work)
        ages = jnp.maximum(time - tables["freshest"].columns.stamp[:-1], 0)
        return Glance(ages, backlog, jnp.array(True), tables["faults"][0] > 0)

    def resumed(
        self, tables: Tables, before: Path, path: Path, time: Array, whole: Whole
    ) -> Tables:
        servers: Server = tables["servers"].columns
        old, new = (own.derived.speeds.columns.mean for own in (before, path))
        busy = servers.due < jnp.inf
        left = jnp.where(busy, jnp.maximum(servers.due - time, 0) / old, 0)
        draws = whole(path.shared.timers.columns.clock, servers.draw - left, servers.draw)
        moves = busy & ((draws != servers.draw) | (old != new))
        due = jnp.where(
            moves, time + jnp.maximum(left + (draws - servers.draw), 0) * new, servers.due
        )
        servers = servers._replace(due=due, draw=draws)
        return tables | agenda.build(due) | {"servers": Records.of(servers)}

    def rebased(self, tables: Tables) -> tuple[Tables, Array]:
        shift = jnp.floor(tables["now"][0])  # whole, so exact
        servers = tables["servers"].columns

        def earlier(update: Update) -> Update:
            return update._replace(stamp=update.stamp - shift)

        moved = {
            name: Records.of(earlier(tables[name].columns)) for name in _STAMPED if name in tables
        }
        return tables | moved | {
            "now": tables["now"] - shift,
            "agenda": agenda.shifted(tables["agenda"], self.features.timers, shift),
            "winner": agenda.shifted(tables["winner"], self.features.timers, shift),
            "servers": Records.of(
                servers._replace(due=servers.due - shift, update=earlier(servers.update))
            ),
        }, shift
