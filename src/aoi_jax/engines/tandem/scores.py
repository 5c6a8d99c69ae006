"""The scores and the controls of a tile's draws, and their sums."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import tracing
from aoi_jax.engines import clocks
from aoi_jax.engines.tandem import sawtooth
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.node import Service
from aoi_jax.engines.tandem.stream import Stream, is_start, mask, where_set
from aoi_jax.engines.totals import Wanted, controls_of_a_draw
from aoi_jax.model.distributions import Exponential


class Scored(NamedTuple):
    """The draws of one clock. Every array is (slots, paths)."""

    score: Array
    fired: Array  # how many draws the score stands for
    controls: Sequence[tracing.Array]
    stamp: Array  # of the update that each draw is put down to
    began: Array  # the mask of the draws that were used

    def sums(self, form: Form, wanted: Wanted, opens: Array, closes: Array) -> list[Array]:
        """Rows (1, paths): the controls or the scores of the updates stamped in a window."""
        terms = [*self.controls] * wanted.controls + [self.score, self.fired] * wanted.scores
        within = (self.stamp >= opens[None]) & (self.stamp < closes[None])
        counts = self.began & mask(within, form.dtype)
        kept = (where_set(counts, jnp.asarray(term, form.dtype)) for term in terms)
        # Behind a waiting place, LLVM does not vectorise the written-out sum of these terms.
        waits = wanted.controls and any(kind.waits for kind in form.disciplines)
        return [(term.sum(0) if waits else sawtooth.sum_slots(term))[None] for term in kept]


def of_source(form: Form, shared: Shared, gaps: Array, stream: Stream) -> Scored:
    """The gaps between the updates of a stream."""
    first, second, count = clocks.scores(form.families, shared.table, 0, gaps, gaps, True)
    none = jnp.zeros_like(gaps)
    controls = controls_of_a_draw(first, second, none + 1, none, none)
    return Scored(first, count, controls, stream.stamp[:-1], stream.new)


def of_node(
    form: Form,
    shared: Shared,
    index: Array,
    mean: Array,
    draws: Array,
    service: Service,
    streams: tuple[Stream, Stream],
    gap_scores: Array,
) -> Scored:
    """The service times at a node, from its arrivals and its departures."""
    (arrivals, departures), discipline = streams, tracing.row(shared.discipline, index)
    kinds = [kind.waits for kind in form.disciplines]
    waits = kinds[0] if len(set(kinds)) == 1 else jnp.array(kinds)[discipline]
    real = ~is_start(arrivals.delay[:-1])
    began = arrivals.new & mask(real & (service.served | jnp.logical_not(waits)), form.dtype)

    ran = jnp.where(service.served, draws, service.window * (1 / mean))
    first, second, count = clocks.scores(
        form.families, shared.table, index + 1, draws, ran, service.served
    )
    stamp = arrivals.stamp[:-1]
    controls = controls_of_a_draw(first, second, mean, stamp - departures.stamp[:-1], service.start)
    queues = np.array([kind.room == np.inf for kind in form.disciplines])
    if form.families == (Exponential,) and not queues.any():
        # Sums cost time, and here two explain as much as four; on the paper's line, one does.
        _, squared, by_gain, by_age = controls
        none = jnp.zeros_like(by_gain)
        controls = [none, none, by_gain, none if waits is False else squared + by_age]
    if queues.any():  # a long gap shortens the first queue, just as a short service does
        first_queue = (index == 0) & jnp.asarray(queues)[discipline]
        controls[-1] -= jnp.where(first_queue, gap_scores * service.start, 0)
    return Scored(first, count, controls, stamp, began)
