"""The slotted engine: one step of a scan is one slot of every path."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import random
from aoi_jax._jax.programs import Program
from aoi_jax._jax.tracing import IN_BOUNDS, Host, loop, row, set_row
from aoi_jax.engines.base import Engine, Kernel, PathInputs
from aoi_jax.engines.totals import AREA, DROPS, Totals, Wanted
from aoi_jax.model.channel import Channel
from aoi_jax.model.slot import State, View, advance

_CHUNK = 128  # slots
_KEYS, _ARRIVALS, _START = 1, 2, 3  # draws
_FEW_SOURCES = 16  # for which to sum in every slot is quicker than to sum at the deliveries


class Shared(NamedTuple):
    """What all paths have in common."""

    channel: Channel  # without its penalty
    numbers: list[Any]  # of the policy
    penalty_numbers: list[Any]
    memory: list[Any]  # the policy's own state at the start
    oldest: Array  # the largest age at the start


class Form(NamedTuple):
    """What a kernel is compiled for."""

    policy: Program  # from a ``View`` to its choice, whether that is out of range, and its memory
    penalty: Program | None
    sources: int
    picks_one: bool  # whether the policy returns an index
    learns: bool  # whether it asks what became of the last slot
    is_named: bool = False


class Moment(NamedTuple):
    """What changes from slot to slot."""

    state: State
    feedback: tuple[Array, Array] | tuple[None, None]
    memory: list[Array]
    faults: Array


class Block(NamedTuple):
    """A block of paths between two chunks. Every last axis is the path."""

    progress: Array
    sums: Totals
    slot: Array
    moment: Moment


class _Draws(NamedTuple):
    """What a slot needs besides the state. It is fetched a slot early, so that LLVM vectorises."""

    channel: Array  # (1 or sources, paths): uniform numbers
    counts: Array  # 1 inside the path's window, and else 0


@dataclasses.dataclass(frozen=True)
class SlotKernel(Kernel):
    """Simulates a block of a channel's paths."""

    form: Form
    wanted: Wanted

    long_step = True

    @property
    def bytes_per_path(self) -> int:
        """The memory that one path needs, several times over: narrow blocks stay in cache."""
        return 1024 * self.form.sources * (self.wanted.rows - 1)

    def start(self, inputs: PathInputs, shared: Shared) -> Block:
        """All sources are old; or, in the second start, their ages run from 1 up.

        Equal ages best expose a second regime. A named scheduler has none, and would keep the
        order in which it first served them for long, so its sources are old by random amounts.
        """
        paths, sources = len(inputs.seed), self.form.sources
        shares, for_channel = random.uniform(
            inputs.seed[None], jnp.arange(2 * sources)[:, None], _START
        ).reshape(2, sources, paths)
        old = 1 + shares * self.form.is_named
        ages = (1 + shared.oldest * jnp.where(inputs.second_start[None], shares, old)).astype(
            jnp.int32
        )
        bad = (
            None if shared.channel.burst is None else for_channel > shared.channel.success[:, None]
        )
        feedback = (ages < 0, ages < 0) if self.form.learns else (None, None)
        memory = [jnp.broadcast_to(leaf[..., None], (*leaf.shape, paths)) for leaf in shared.memory]
        shapes = ((sources + 1, self.wanted.rows), (0, 0), (0, 0), (sources,), (1,))
        sums = Totals._make(jnp.zeros((*shape, paths)) for shape in shapes)
        moment = Moment(State(ages, 0 * ages, bad), feedback, memory, jnp.zeros(paths, bool))
        return Block(jnp.zeros(paths), sums, jnp.zeros(paths, jnp.int32), moment)

    def advance(self, inputs: PathInputs, shared: Shared, block: Block, effort: float) -> Block:
        """The totals' last entry has the cost for its age, and is else a copy of the first."""
        form, channel, opens = self.form, shared.channel, jnp.floor(inputs.edges()[0])
        closes, stop = opens + inputs.timing.window, block.slot[0] + 16 * effort / form.sources
        plain = channel.arrivals is None and channel.burst is None and self.wanted.rows == DROPS
        sparse = (
            form.picks_one
            and plain
            and not (form.penalty or form.learns)
            and form.sources > _FEW_SOURCES
        )
        # Independent outcomes need a number each, but a lone sender can use any.
        rows = (
            1
            if channel.burst is None and (form.picks_one or channel.senders == 1)
            else form.sources
        )

        def run_chunk(block: Block) -> Block:
            slots = block.slot[0] + jnp.arange(_CHUNK, dtype=jnp.int32)[:, None]
            pairs = (
                block.slot[0].astype(jnp.int64) * rows // 2
                + jnp.arange(1, _CHUNK * rows // 2 + 1)[:, None]
            )
            uniform = random.uniform_pairs(inputs.seed[None], pairs).reshape(_CHUNK, rows, -1)
            draws = _Draws(
                uniform, ((slots >= opens[None]) & (slots < closes[None])).astype(jnp.float32)
            )
            method = self._at_deliveries if sparse else self._in_every_slot
            moment, added, costs, attempts = method(inputs, shared, block, draws)
            cost = added[0].at[AREA].set((channel.weights[:, None] * costs).mean(0))
            sums = block.sums._replace(
                sums=block.sums.sums + jnp.concatenate([added, cost[None]]),
                counts=block.sums.counts + attempts,
                faults=moment.faults[None].astype(jnp.float64),
            )
            slot = block.slot + _CHUNK
            return Block(jnp.where(slot >= closes, 1, slot / (closes + 1)), sums, slot, moment)

        return jax.lax.while_loop(
            lambda b: (b.slot[0] < stop) & jnp.any(b.progress < 1), run_chunk, block
        )

    def _choose(
        self, inputs: PathInputs, shared: Shared, moment: Moment, slot: Array
    ) -> tuple[Array, Moment]:
        """Ask the policy."""
        bits, state = (
            jnp.asarray(random.splitmix64(inputs.seed + np.uint64(_KEYS), slot)),
            moment.state,
        )
        waiting = jnp.zeros_like(state.ages) if shared.channel.arrivals is None else state.waiting
        words = jnp.stack([bits >> 32, bits]).astype(jnp.uint32)
        sent, delivered = moment.feedback
        view = View(state.ages, waiting, slot, words, sent, delivered, moment.memory)
        choice, outside, *memory = self.form.policy(shared.numbers, view)
        return choice, moment._replace(memory=memory, faults=moment.faults | outside)

    def _in_every_slot(
        self, inputs: PathInputs, shared: Shared, block: Block, draws: _Draws
    ) -> tuple[Moment, Array, Array, Array]:
        """A chunk of any channel: the moment after it, the totals, the costs and the attempts."""
        form, channel, thresholds = (
            self.form,
            shared.channel,
            inputs.thresholds[:-1].astype(jnp.float32),
        )
        source = jnp.arange(form.sources, dtype=jnp.int32)[:, None]

        def one_slot(index: Array, carry: tuple[_Draws, Moment, dict[str, Array]]) -> Any:
            (now, moment, sums), slot = carry, block.slot[0] + index
            choice, moment = self._choose(inputs, shared, moment, slot)
            sends, state = source == choice[None] if form.picks_one else choice, moment.state
            if channel.arrivals is None:
                state = state._replace(waiting=jnp.zeros_like(state.ages))
            for_arrivals = random.uniform(
                inputs.seed[None], slot.astype(jnp.int64) * form.sources + source, _ARRIVALS
            )
            after, through = advance(
                channel, state, sends, now.channel, for_arrivals, form.picks_one
            )

            ages, counts = state.ages.astype(jnp.float32), now.counts[None]
            fresher = jnp.where(through & (state.waiting < state.ages), counts, 0)
            terms = {
                "area": ages * counts,
                # Both counts of a chunk fit into one float.
                "events": fresher + jnp.where(sends, 2 * _CHUNK * counts, 0),
                "delay": fresher * state.waiting,
                "square": (ages * counts).astype(jnp.float64) * ages,
                # Between whole numbers the tail is a straight line, which a quantile's search
                # needs.
                "above": jnp.clip(ages[:, None] - thresholds, 0, 1) * counts[None],
            }
            if form.penalty:
                terms["cost"] = jnp.where(
                    counts > 0, form.penalty(shared.penalty_numbers, ages.astype(jnp.float64))[0], 0
                )
            if channel.arrivals is None:
                after = after._replace(waiting=moment.state.waiting)
            moment = moment._replace(
                state=after, feedback=(sends, through) if form.learns else (None, None)
            )
            following = row(draws, jnp.minimum(index + 1, _CHUNK - 1))
            return following, moment, {name: total + terms[name] for name, total in sums.items()}

        narrow, wide = (
            jnp.zeros(block.moment.state.ages.shape, kind) for kind in (jnp.float32, jnp.float64)
        )
        sums = {"area": narrow, "events": narrow, "above": jnp.zeros_like(thresholds)}
        optional = {
            "delay": (channel.arrivals is not None, narrow),
            "square": (self.wanted.variance, wide),
            "cost": (form.penalty, wide),
        }
        sums |= {name: zeros for name, (needed, zeros) in optional.items() if needed}
        _, moment, sums = loop(
            jnp.int32(0), jnp.int32(_CHUNK), one_slot, (row(draws, 0), block.moment, sums)
        )
        attempts, deliveries = jnp.divmod(sums["events"], 2 * _CHUNK)
        rows = [
            sums["area"],
            deliveries,
            sums.get("delay", narrow),
            *[sums.get("square", wide)] * self.wanted.variance,
        ]
        added = jnp.concatenate([jnp.stack(rows, 1), sums["above"]], 1).astype(jnp.float64)
        return moment, added, sums.get("cost", added[:, AREA]), attempts

    def _at_deliveries(
        self, inputs: PathInputs, shared: Shared, block: Block, draws: _Draws
    ) -> tuple[Moment, Array, Array, Array]:
        """The same for one sender among many, where the policy's search is the only pass over them.

        A source is stored as the slot of its last delivery, which changes only at the next one.
        """
        first, ages = block.slot[0], block.moment.state.ages
        success, paths = (
            jnp.asarray(shared.channel.success, jnp.float32),
            jnp.arange(ages.shape[1], dtype=jnp.int32),
        )

        def one_slot(index: Array, carry: tuple[Array, Moment, Array, Array]) -> Any:
            last, moment, senders, drops = carry
            slot = first + index
            seen = moment._replace(state=moment.state._replace(ages=slot - last))
            choice, seen = self._choose(inputs, shared, seen, slot)
            senders = set_row(senders, index, jnp.clip(choice, 0, len(ages) - 1))
            sender = row(senders, index)
            through = row(draws.channel, index)[0] <= success.at[sender].get(**IN_BOUNDS)
            drops = set_row(
                drops, index, jnp.where(through, slot - last.at[sender, paths].get(**IN_BOUNDS), 0)
            )
            last = last.at[sender, paths].add(row(drops, index), **IN_BOUNDS)
            return last, seen._replace(state=moment.state), senders, drops

        blank = jnp.zeros((_CHUNK, len(paths)), jnp.int32)
        last, moment, senders, drops = loop(
            jnp.int32(0), jnp.int32(_CHUNK), one_slot, (first - ages, block.moment, blank, blank)
        )
        opens = jnp.floor(inputs.edges()[0]).astype(jnp.int64) - first
        low, high = (
            jnp.clip(edge, 0, _CHUNK)[None]
            for edge in (opens, opens + inputs.timing.window.astype(jnp.int64))
        )
        later = jnp.clip(
            high - 1 - np.arange(_CHUNK)[:, None], 0, high - low
        )  # slots that a delivery lowers
        # Three sums share one whole number, as digits: one scatter costs far less than three.
        counts, base = draws.counts.astype(jnp.int64), 2 * _CHUNK
        terms = (drops * later * base + (drops > 0) * counts) * base + counts
        summed = jnp.zeros(ages.shape, jnp.int64).at[senders, paths[None]].add(terms, **IN_BOUNDS)
        shift = base.bit_length() - 1
        saved, deliveries, attempts = (
            summed >> 2 * shift,
            summed >> shift & base - 1,
            summed & base - 1,
        )
        area = 1.0 * (ages * (high - low) + ((low + high - 1) * (high - low) >> 1) - saved)
        moment = moment._replace(state=moment.state._replace(ages=first + _CHUNK - last))
        return moment, jnp.stack([area, 1.0 * deliveries, 0 * area], 1), area, 1.0 * attempts


@dataclasses.dataclass(frozen=True, eq=False)
class Slots(Engine):
    """A channel under a policy."""

    form: Form
    given: Shared

    fault = "bad_policy"

    @property
    def entries(self) -> Host:
        """The sources, and then the cost."""
        return np.arange(self.given.channel.sources + 1)

    @property
    def shared(self) -> Shared:
        """The channel, and the policy's numbers."""
        return self.given

    @property
    def kinds(self) -> int:
        """It counts each source's attempts."""
        return self.form.sources

    def kernel(self, wanted: Wanted) -> SlotKernel:
        """The kernel that gives these totals."""
        return SlotKernel(self.form, wanted)
