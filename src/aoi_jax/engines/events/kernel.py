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
from aoi_jax.engines.events.scores import Scores, controls_of_a_site
from aoi_jax.engines.events.step import LinkState, Step
from aoi_jax.engines.stepping import Path, SteppingKernel
from aoi_jax.engines.totals import CONTROLS, Totals
from aoi_jax.model.distributions import Exponential
from aoi_jax.model.parts import loss_chances

_STAMPED = ("freshest", "waiting")  # the tables of updates


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventKernel(SteppingKernel):
    """Simulates a block of paths of any network."""

    features: Features

    @property
    def bytes_per_path(self) -> int:
        features = self.features
        controls = features.sides * controls_of_a_site(features)
        words = 16 * features.slots + 4 * features.waiting + 5 * self.notes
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
            tails, chances = layout.tail[order], inputs.chances[order]
            summed = jnp.append(0, jnp.cumsum(chances))
            low, high = (summed[jnp.searchsorted(tails, tails, side)] for side in ("left", "right"))
            routes = jnp.zeros(len(order)).at[order].set((summed[:-1] - low) / (high - low))
        slots = layout.slots.columns
        means, loss = inputs.means[slots.clock], jnp.pad(loss, ((sources, 0), (0, 0)))[slots.clock]
        period = jnp.where(slots.kind == SERVER, 0, means).max()
        return Numbers(Records.of(Speed(means, 1 / means)), loss, routes, period * inputs.tolerance)

    def begin(self, path: Path) -> Tables:
        features, wanted, inputs, layout = self.features, self.wanted, path.inputs, path.shared
        slots, links = layout.slots.columns, layout.links.columns
        due, draws = self._first_clocks(path)
        version, gain = (0.0 if kept else None for kept in (wanted.versions, wanted.controls))
        own_draws = features.lossy or features.most_routes or wanted.penalty or self.wide
        serial, first_serial = (
            (0, slots.clock) if own_draws or not self.draws_a_step else (None, None)
        )
        # A server that starts busy holds an update that no place will want.
        held = Update(
            jnp.zeros(()),
            first_serial,
            jnp.where(slots.kind == SERVER, features.entries, slots.entry),
            version,
            gain,
        )
        servers = Server(due, held, draws if wanted.any_scores else None)
        sites = (features.entries + 1) * features.sides
        always_fresh = jnp.where(jnp.arange(features.entries + 1) < features.entries, 0, jnp.inf)
        idle = jnp.where(due == jnp.inf, links.servers, 0)
        loss = jnp.where(slots.kind == SOURCE, 0, inputs.loss[links.number])
        losing = random.uniform(inputs.seed, slots.clock, clocks.START_DRAW + 1) < loss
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
            "tickets": (features.conflates, jnp.full(len(layout.ways), -1)),
            "idle": (pools, jnp.arange(features.slots)),
            "oldest": (pools, jnp.zeros(1, jnp.int64)),
            "made": (wanted.versions, jnp.zeros((features.columns, 2))),
            "controls": (wanted.controls, jnp.zeros((sites, controls_of_a_site(features)))),
            "scores": (wanted.scores, jnp.zeros((len(inputs.means), 2))),
            "notes": (
                self.notes,
                Records.of(Note(jnp.full(self.notes + 1, jnp.inf), 0, 0, jnp.zeros(()), 0)),
            ),
            "noted": (self.notes, jnp.zeros(1, jnp.int64)),
        }
        return tables | {name: table for name, (needed, table) in optional.items() if needed}

    def _first_clocks(self, path: Path) -> tuple[Array, Array]:
        """When each slot's clock first ends, and its draw."""
        inputs, layout, families = path.inputs, path.shared, self.features.families
        slots, index = layout.slots.columns, jnp.arange(self.features.slots)
        table = layout.table._replace(parameter=inputs.shapes)
        serves = slots.kind == SERVER
        uniform = random.owned_by(
            inputs.seed, slots.clock, jnp.where(serves, -1 - index, slots.clock)
        )
        draws = clocks.draw(families, table, slots.clock, uniform)
        phase = layout.phase[slots.clock]
        share = jnp.where(jnp.isnan(phase), uniform(clocks.START_DRAW + 2), phase)
        link = layout.links.columns
        first = FirstDraw(
            time=draws * inputs.means[slots.clock] * share,
            uniform=uniform,
            memoryless=clocks.is_exponential(families, table, slots.clock),
            serves=serves,
            keeps_phase=(link.preempts == 0) & (link.unbounded == 0),
            depth=layout.depth,
        )
        pure_delay = (link.unbounded > 0) & (link.room == 0)
        due = jnp.maximum(inputs.first_ends(slots.clock, first), 1e-30)
        return jnp.where(pure_delay, jnp.inf, due), draws

    def next_time(self, memory: Memory, path: Path) -> Array:
        return agenda.Agenda(memory, self.features.slots).next_time

    def step(self, memory: Memory, path: Path) -> None:
        Step(self.features, memory, path, Ledger(self, self.features, memory, path))()

    def reading(self, tables: Tables, path: Path, time: Array) -> Totals:
        wanted, entries = self.wanted, np.arange(self.features.entries)
        ledger = Ledger(self, self.features, Memory.of(tables, wide=True), path)
        known, lag = (
            jax.tree.map(lambda a: a[:-1], tables["freshest"].columns),
            jnp.zeros(len(entries)),
        )
        if wanted.versions:
            made, times = tables["made"][path.shared.exits.columns.column[:-1]].T
            lag = (made - known.version) * (path.origin + time) - times
        zero, keys = jnp.zeros(len(entries)), ~time.view(jnp.int64) - entries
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
        wanted, features = self.wanted, self.features
        controls, scores = jnp.zeros((0, 0)), jnp.zeros((len(path.inputs.means), 0))
        if not wanted.any_scores:
            return controls, scores
        scorer = Scores(wanted, features, Memory.of(tables, wide=True), path)

        def of_slot(index: Array, server: Server) -> tuple[Array, tuple[Array, Array]]:
            found = scorer.of_draw(index, server, time, False)
            site = scorer.site(index, server.update)
            return site, tree_map(lambda a: jnp.where(server.due < jnp.inf, a, 0), found)

        sites, running = jax.vmap(of_slot)(jnp.arange(features.slots), tables["servers"].columns)
        if wanted.controls:
            controls = tables["controls"].at[sites, :CONTROLS].add(running[0])[: -features.sides]
        if wanted.scores:
            scores = tables["scores"].at[path.shared.slots.columns.clock].add(running[1])
        return controls, scores

    def rebased(self, tables: Tables) -> tuple[Tables, Array]:
        shift, servers = jnp.floor(tables["now"][0]), tables["servers"].columns  # whole, so exact

        def earlier(update: Update) -> Update:
            return update._replace(stamp=update.stamp - shift)

        moved = {
            name: Records.of(earlier(tables[name].columns)) for name in _STAMPED if name in tables
        }
        return tables | moved | {
            "now": tables["now"] - shift,
            "agenda": agenda.shifted(tables["agenda"], self.features.slots, shift),
            "winner": agenda.shifted(tables["winner"], self.features.slots, shift),
            "servers": Records.of(
                servers._replace(due=servers.due - shift, update=earlier(servers.update))
            ),
        }, shift
