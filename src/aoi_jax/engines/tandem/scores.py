"""The scores and the controls of the draws in one cell. Every array is (paths,)."""

from typing import Any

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

_OF_SHARING = 3  # further controls of a node, where sources share the line


def control_count(sources: int) -> int:
    """How many controls each source has at each place."""
    return CONTROLS + _OF_SHARING * (sources > 1)


def score_count(wanted: Wanted) -> int:
    """The rows of each clock's scores: none, the plain two, or two weighted ones too."""
    return 2 * min(wanted.windows, 2)


def of_source(
    form: Form,
    shared: Shared,
    wanted: Wanted,
    window: Window,
    lead: Array,
    gap: Array,
    updates: tuple[Update, Update],
    view: View | None,
) -> list[Array | None]:
    """The totals of the time from an update to the next. None stands for one that is left out."""
    before, after = updates
    first, second, count = clocks.scores(form.families, shared.table, 0, gap, gap, True)
    controls = [first, second, None, None]
    if view:  # the source's own clock runs for its share of the gap, and may end with it
        age = before.stamp - view.known.stamp
        of_all = [first, first * age]
        count = view.owns(after)
        first = count - view.share * gap
        by_age = first * age + gap * (count - view.share * gap / 2)
        controls = [first, by_age, *of_all, *[None] * _OF_SHARING]
    scores = [
        *_where(window.holds(before.stamp), [first, count], form),
        *_where(window.holds(before.stamp + lead), [first, count], form),
    ]
    controls = _where(window.holds(before.stamp), controls, form)
    return controls * wanted.controls + scores[: score_count(wanted)]


def of_node(
    form: Form,
    shared: Shared,
    wanted: Wanted,
    window: Window,
    lead: Array,
    index: Array,
    draw: tuple[Array, Array],
    updates: tuple[Update, Update],
    nodes: tuple[Node, Node],
    gap_score: Array | None,
    view: View | None,
) -> list[Array | None]:
    """The same for a service time.

    Args:
        form: What the hop is compiled for.
        shared: The clocks and the disciplines.
        wanted: The totals.
        window: The stamps of the updates whose draws count.
        lead: How much earlier those are that count for the weighted scores.
        index: The node's.
        draw: The time in mean times, and that mean.
        updates: The update that it was drawn for, and the next one.
        nodes: The node before the next one arrives, and after.
        gap_score: That of the time between the two at the source, if a queue may come first.
        view: That of one source, if several share the line.
    """
    length, mean = draw
    held, arrival = updates
    before, after = nodes
    discipline = tracing.row(shared.discipline, index)
    kinds = [kind.waits for kind in form.disciplines]
    waits = kinds[0] if len(set(kinds)) == 1 else jnp.array(kinds)[discipline]
    served = after.served if form.lossy else after.sent.differs(before.sent)
    start = held.delay if waits is False else before.free

    used = arrival.differs(held) & ~held.is_start & (served | jnp.logical_not(waits))
    interrupted = arrival.stamp - held.stamp + arrival.delay - held.delay
    ran = jnp.where(served, length, interrupted * (1 / mean))
    first, second, count = clocks.scores(
        form.families, shared.table, index + 1, length, ran, served
    )
    # An update's gain stands for a stretch of that length around its stamp. To count the part of it
    # that lies in the window, and not all or none, halves what its two ends leave unexplained.
    half = (held.stamp - (view.known if view else before.sent).stamp) / 2
    gain = window.overlap(held.stamp - half, held.stamp + half)
    plain, squared, by_gain, by_age = controls_of_a_draw(first, second, mean, gain, start)
    if gap_score is not None:  # a long gap shortens the first queue, just as a short service does
        queues = jnp.array([kind.room == np.inf for kind in form.disciplines])
        by_age -= jnp.where((index == 0) & queues[discipline], gap_score * start, 0)
    # Sums cost time. Without a queue two memoryless controls explain as much as four, and on the
    # paper's line one does.
    by_stamp: list[Any] = [plain, squared, by_age]
    if view:  # a source's delay depends on the draws for its own updates
        by_stamp[0] = view.owns(held) * plain
    elif form.families == (Exponential,) and not form.has_queues:
        by_stamp = [None, None, None if waits is False else squared + by_age]
    *controls, score, fired = _where(
        used & window.holds(held.stamp), [*by_stamp, first, count], form
    )
    controls.insert(2, *_where(used & ~held.is_end, [by_gain], form))
    if view:  # an update's gain is this source's only if the update is
        owns = view.owns(held)
        luck = jnp.where(after.sent.differs(before.sent), owns - view.share, 0)
        controls += _where(used & ~held.is_end, [owns * by_gain, luck * gain], form)
        controls += _where(used & window.holds(held.stamp), [luck], form)
    fresher = held.stamp - before.sent.stamp
    acts = used & window.holds(held.stamp + lead)
    scores = [score, fired, *_where(acts, [fresher * first, fresher * count], form)]
    return controls * wanted.controls + scores[: score_count(wanted)]


def _where(counts: Array, terms: list[Any], form: Form) -> list[Array | None]:
    return [
        None if term is None else jnp.where(counts, term, 0).astype(form.dtype) for term in terms
    ]
