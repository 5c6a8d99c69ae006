"""The slotted kernel: one step of a scan is one slot of every path."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import random
from aoi_jax._jax.tracing import IN_BOUNDS, loop, row, set_row
from aoi_jax.engines.base import Kernel, PathInputs
from aoi_jax.engines.slots.compiling import Form, Shared
from aoi_jax.engines.totals import Totals, Wanted
from aoi_jax.systems.channels.slot import State, View, advance

_CHUNK = 128  # slots
_KEYS = 1  # the numbers of three draws
_ARRIVALS = 2
_START = 3
_FEW_SOURCES = 16  # for which to sum in every slot is quicker than to sum at the deliveries


class Moment(NamedTuple):
    """What changes from slot to slot."""

    state: State
    feedback: tuple[Array, Array] | tuple[None, None]
    memory: list[Array]
    faults: Array


class SlotBlock(NamedTuple):
    """A block of paths between two chunks. Every last axis is the path."""

    progress: Array
    sums: Totals
    slot: Array
    moment: Moment


class _Draws(NamedTuple):
    """What a slot needs besides the state. It is fetched a slot early, so that LLVM vectorises."""

    channel: Array  # (1 or sources, paths): uniform numbers
    counts: Array  # 1 inside the path's window, and else 0


class _Added(NamedTuple):
    """What a chunk adds to each source's totals, in the order of their rows."""

    area: Array
    deliveries: Array
    delay: Array
    attempts: Array
    penalty: Array  # before its weight
    others: list[Array]  # (sources, ·, paths): of the integrands and the thresholds


@dataclasses.dataclass(frozen=True)
class SlotKernel(Kernel):
    """Simulates a block of a channel's paths."""

    form: Form
    wanted: Wanted

    long_step = True

    @property
    def bytes_per_path(self) -> int:
        """The memory that one path needs, several times over: narrow blocks stay in cache."""
        return 1024 * self.form.sources * (2 + len(self.wanted.integrands) + self.wanted.thresholds)

    def start(self, inputs: PathInputs, shared: Shared) -> SlotBlock:
        """All sources are old; or, in the second start, their ages run from 1 up.

        Equal ages best expose a second regime. A named scheduler has none, and would keep the
        order in which it first served them for long, so its sources are old by random amounts.
        """
        paths = len(inputs.seed)
        sources = self.form.sources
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
        memory = [
            jnp.broadcast_to(leaf.astype(dtype)[..., None], (*leaf.shape, paths))
            for leaf, dtype in zip(shared.memory, self.form.memory, strict=True)
        ]
        shapes = ((sources, self.wanted.rows), (0, 0), (0, 0), (0,), (1,))
        sums = Totals._make(jnp.zeros((*shape, paths)) for shape in shapes)
        moment = Moment(State(ages, 0 * ages, bad), feedback, memory, jnp.zeros(paths, bool))
        return SlotBlock(jnp.zeros(paths), sums, jnp.zeros(paths, jnp.int32), moment)

    def advance(
        self, inputs: PathInputs, shared: Shared, block: SlotBlock, effort: float
    ) -> SlotBlock:
        form = self.form
        channel = shared.channel
        opens = jnp.floor(inputs.edges()[0])
        closes = opens + inputs.timing.window
        stop = block.slot[0] + 16 * effort / form.sources
        plain = channel.arrivals is None and channel.burst is None
        plain &= not (self.wanted.integrands or self.wanted.thresholds)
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

        def run_chunk(block: SlotBlock) -> SlotBlock:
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
            moment, added = method(inputs, shared, block, draws)
            cost = channel.weights[:, None] * added.penalty
            usual = jnp.stack([*added[:4], cost], 1, dtype=jnp.float64)
            stacked = jnp.concatenate([usual, *added.others], 1)
            sums = block.sums._replace(
                sums=block.sums.sums + stacked,
                faults=moment.faults[None].astype(jnp.float64),
            )
            slot = block.slot + _CHUNK
            return SlotBlock(jnp.where(slot >= closes, 1, slot / (closes + 1)), sums, slot, moment)

        return jax.lax.while_loop(
            lambda b: (b.slot[0] < stop) & jnp.any(b.progress < 1), run_chunk, block
        )

    def _choose(
        self, inputs: PathInputs, shared: Shared, moment: Moment, slot: Array
    ) -> tuple[Array, Moment]:
        """Ask the policy."""
        bits = jnp.asarray(random.splitmix64(inputs.seed + np.uint64(_KEYS), slot))
        state = moment.state
        waiting = jnp.zeros_like(state.ages) if shared.channel.arrivals is None else state.waiting
        words = jnp.stack([bits >> 32, bits]).astype(jnp.uint32)
        sent, delivered = moment.feedback
        view = View(state.ages, waiting, slot, words, sent, delivered, moment.memory, state.bad)
        choice, outside, *memory = self.form.policy(shared.numbers, view)
        return choice, moment._replace(memory=memory, faults=moment.faults | outside)

    def _in_every_slot(
        self, inputs: PathInputs, shared: Shared, block: SlotBlock, draws: _Draws
    ) -> tuple[Moment, _Added]:
        """A chunk of any channel: the moment after it, and what it adds to the totals."""
        form = self.form
        channel = shared.channel
        thresholds = inputs.thresholds.astype(jnp.float32)
        source = jnp.arange(form.sources, dtype=jnp.int32)[:, None]
        integrands = {f"integrand {i}": one for i, one in enumerate(self.wanted.integrands)}

        def one_slot(index: Array, carry: tuple[_Draws, Moment, dict[str, Array]]) -> Any:
            now, moment, sums = carry
            slot = block.slot[0] + index
            choice, moment = self._choose(inputs, shared, moment, slot)
            sends = source == choice[None] if form.picks_one else choice
            state = moment.state
            if channel.arrivals is None:
                state = state._replace(waiting=jnp.zeros_like(state.ages))
            for_arrivals = random.uniform(
                inputs.seed[None], slot.astype(jnp.int64) * form.sources + source, _ARRIVALS
            )
            after, through = advance(
                channel, state, sends, now.channel, for_arrivals, form.picks_one
            )

            ages = state.ages.astype(jnp.float32)
            counts = now.counts[None]
            fresher = jnp.where(through & (state.waiting < state.ages), counts, 0)
            terms = {
                "area": ages * counts,
                # Both counts of a chunk fit into one float.
                "events": fresher + jnp.where(sends, 2 * _CHUNK * counts, 0),
                "delay": fresher * state.waiting,
                # Between whole numbers the tail is a straight line, which a quantile's search
                # needs.
                "above": jnp.clip(ages[:, None] - thresholds, 0, 1) * counts[None],
            }
            wide_ages = ages.astype(jnp.float64)
            for name, integrand in integrands.items():
                terms[name] = jnp.where(counts > 0, integrand.at(wide_ages, 1.0), 0)
            if form.penalty:
                penalties = form.penalty(shared.penalty_numbers, wide_ages)[0]
                terms["cost"] = jnp.where(counts > 0, penalties, 0)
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
            "cost": (form.penalty, wide),
        }
        sums |= {name: zeros for name, (needed, zeros) in optional.items() if needed}
        sums |= dict.fromkeys(integrands, wide)
        _, moment, sums = loop(
            jnp.int32(0), jnp.int32(_CHUNK), one_slot, (row(draws, 0), block.moment, sums)
        )
        attempts, deliveries = jnp.divmod(sums["events"], 2 * _CHUNK)
        others = [*(sums[name][:, None] for name in integrands), sums["above"].astype(jnp.float64)]
        area = sums["area"].astype(jnp.float64)
        delay = sums.get("delay", narrow)
        return moment, _Added(area, deliveries, delay, attempts, sums.get("cost", area), others)

    def _at_deliveries(
        self, inputs: PathInputs, shared: Shared, block: SlotBlock, draws: _Draws
    ) -> tuple[Moment, _Added]:
        """The same for one sender among many, where the policy's search is the only pass over them.

        A source is stored as the slot of its last delivery, which changes only at the next one.
        """
        first = block.slot[0]
        ages = block.moment.state.ages
        success = jnp.asarray(shared.channel.success, jnp.float32)
        paths = jnp.arange(ages.shape[1], dtype=jnp.int32)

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
        counts = draws.counts.astype(jnp.int64)
        base = 2 * _CHUNK
        terms = (drops * later * base + (drops > 0) * counts) * base + counts
        summed = jnp.zeros(ages.shape, jnp.int64).at[senders, paths[None]].add(terms, **IN_BOUNDS)
        shift = base.bit_length() - 1
        saved = summed >> 2 * shift
        deliveries = summed >> shift & base - 1
        attempts = summed & base - 1
        area = 1.0 * (ages * (high - low) + ((low + high - 1) * (high - low) >> 1) - saved)
        moment = moment._replace(state=moment.state._replace(ages=first + _CHUNK - last))
        return moment, _Added(area, deliveries, 0 * area, attempts, area, [])
