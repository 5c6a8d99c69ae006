"""The scores and the controls of the draw in one cell. Every array is (paths,).

In a list of terms, None stands for one that is left out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import tracing
from aoi_jax.engines import clocks
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.node import Node
from aoi_jax.engines.tandem.sawtooth import Window
from aoi_jax.engines.tandem.sources import View
from aoi_jax.engines.tandem.stream import Update
from aoi_jax.engines.totals import CONTROLS, Wanted, controls_of_a_draw
from aoi_jax.systems.distributions import Exponential

Terms = list[Array | None]
_OF_SHARING = 3  # further controls of a node, where sources share the line


def control_rows(wanted: Wanted, sources: int) -> int:
    """How many controls each source has at each place."""
    return (CONTROLS + _OF_SHARING * (sources > 1)) * wanted.controls


def score_rows(wanted: Wanted) -> int:
    """The rows of each clock's scores: none, the plain two, or two weighted ones too."""
    return 2 * min(wanted.windows, 2)


class Score(NamedTuple):
    """What a draw adds to its clock's score."""

    value: Array
    draws: Array  # 1, or 0 for one that does not count
    weight: Array  # about how much the draw matters

    def terms(self, stamp: Array, window: Window, lead: Array) -> Terms:
        """The plain two if its ``stamp`` is in the window, and the weighted two if it is later."""
        plain = [self.value, self.draws]
        weighted = [self.weight * term for term in plain]
        return _where(window.holds(stamp), plain) + _where(window.holds(stamp + lead), weighted)


class Gap(NamedTuple):
    """The time from an update to the next, at the source."""

    length: Array
    held: Update
    arrival: Update

    def score(self, form: Form, shared: Shared, view: View | None) -> Score:
        """Of the source's clock. One of several runs for its share of the gap, and may end it."""
        if view:
            ends = view.owns(self.arrival)
            return Score(ends - view.share * self.length, ends, jnp.ones_like(ends))
        first, _, count = self._scores(form, shared)
        return Score(first, count, jnp.ones_like(count))

    def controls(self, form: Form, shared: Shared, view: View | None, window: Window) -> Terms:
        """Its controls, if it starts in the window."""
        first, second, _ = self._scores(form, shared)
        terms = [first, second, None, None]
        if view:
            own, ends, _ = self.score(form, shared, view)
            age = self.held.stamp - view.known.stamp
            by_age = own * age + self.length * (ends - view.share * self.length / 2)
            terms = [own, by_age, first, first * age, *[None] * _OF_SHARING]
        return _where(window.holds(self.held.stamp), terms)

    def _scores(self, form: Form, shared: Shared) -> tuple[Array, Array, Array]:
        return clocks.scores(form.families, shared.table, 0, self.length, self.length, True)


class Service(NamedTuple):
    """The service time of an update at a node."""

    node: Array  # its number
    mean: Array
    length: Array  # in mean times
    held: Update  # the update that it was drawn for
    arrival: Update  # the next one
    before: Node  # the node before that one arrives
    after: Node
    gap_score: Array | None  # of the time between the two at the source, if a queue may come first

    def score(self, form: Form, shared: Shared, view: View | None) -> Score:
        """Of the node's clock, which is the same in every source's view."""
        used, (first, _, count) = self._scores(form, shared)
        gain = self.held.stamp - self.before.sent.stamp
        weight = gain + self._start(form, shared) / 2  # a late update may have a queue behind it
        return Score._make(_where(used, [first, count, weight]))

    def controls(self, form: Form, shared: Shared, view: View | None, window: Window) -> Terms:
        """Its controls, if the stamp of its update is in the window."""
        held = self.held
        used, (first, second, _) = self._scores(form, shared)
        start = self._start(form, shared)
        # An update's gain stands for a stretch of that length around its stamp. To count the part
        # of it in the window, and not all or none, halves what the two ends leave unexplained.
        half = (held.stamp - (view.known if view else self.before.sent).stamp) / 2
        gain = window.overlap(held.stamp - half, held.stamp + half)
        plain, squared, by_gain, by_age = controls_of_a_draw(first, second, self.mean, gain, start)
        if self.gap_score is not None:  # a long gap shortens the first queue, like a short service
            queues = jnp.array([kind.room == np.inf for kind in form.disciplines])
            is_first = (self.node == 0) & queues[tracing.row(shared.discipline, self.node)]
            by_age -= jnp.where(is_first, self.gap_score * start, 0)

        by_stamp: list[Any] = [plain, squared, by_age]
        by_overlap = [by_gain]
        if view:  # whose the update is has mean zero too, less that source's share
            owns = view.owns(held)
            luck = jnp.where(self.after.sent.differs(self.before.sent), owns - view.share, 0)
            by_stamp = [owns * plain, squared, by_age, luck]
            by_overlap += [owns * by_gain, luck * gain]
        elif form.families == (Exponential,) and not form.has_queues:
            # Sums cost time. Without a queue two memoryless controls explain as much as four, and
            # on the paper's line one does.
            preempts = self._waits(form, shared) is False
            by_stamp = [None, None, None if preempts else squared + by_age]
        inside = used & window.holds(held.stamp)
        return _where(inside, by_stamp) + _where(used & ~held.is_end, by_overlap)

    def _start(self, form: Form, shared: Shared) -> Array:
        """The update's age as its service begins."""
        return self.held.delay if self._waits(form, shared) is False else self.before.free

    def _waits(self, form: Form, shared: Shared) -> Any:
        """Whether the node lets a service finish; a constant if all do, or none."""
        kinds = [kind.waits for kind in form.disciplines]
        if len(set(kinds)) == 1:
            return kinds[0]
        return jnp.array(kinds)[tracing.row(shared.discipline, self.node)]

    def _scores(self, form: Form, shared: Shared) -> tuple[Array, tuple[Array, Array, Array]]:
        """Whether the service began at all, and ``clocks.scores`` of it."""
        held, arrival = self.held, self.arrival
        served = self.after.served if form.lossy else self.after.sent.differs(self.before.sent)
        began = served | jnp.logical_not(self._waits(form, shared))
        interrupted = arrival.stamp - held.stamp + arrival.delay - held.delay
        ran = jnp.where(served, self.length, interrupted * (1 / self.mean))
        found = clocks.scores(form.families, shared.table, self.node + 1, self.length, ran, served)
        return arrival.differs(held) & ~held.is_start & began, found


def _where(counts: Array, terms: list[Any]) -> Terms:
    return [None if term is None else jnp.where(counts, term, 0) for term in terms]
