"""Exact metrics of a protocol, from its SHS.

A slotted protocol has the SHS in which each slot lasts an exponential time of mean 1. An age of n
slots is then a sum of n such times: its mean is the same, and its variance is larger by that mean.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from aoi_jax import shs
from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.exact.common import LAW, MEANS
from aoi_jax.shs import protocols
from aoi_jax.shs.model import table_of
from aoi_jax.shs.transitions import ZERO
from aoi_jax.systems.protocols.protocol import Protocol

MAX_SLOTS = 1_000_000  # up to which the tail of a slotted age is followed
_NEGLIGIBLE = 1e-290


def value(protocol: Protocol, monitor: int, metric: str, points: Array) -> Array:
    """One metric of one monitor."""
    ordered = metric in MEANS[1:]
    model, built = protocols.build(protocol, monitor, ordered)
    if ordered:
        return protocols.deliveries(model, built, shs.solve(model))[metric]
    if protocol.slotted and metric in LAW:
        return _law_in_slots(tail_in_slots(protocol, monitor), metric, np.asarray(points))
    # Outside the states that count, x_0 is held at 0.
    share: Array | float = 1.0
    if built.counted is not None:
        share = xp.sum(shs.solve(model).pi * built.counted)
    if metric == "violation":
        return shs.violation(model, points) / share
    if metric == "quantile":
        return shs.quantile(model, points if built.counted is None else 1 - (1 - points) * share)
    solution = shs.solve(model, 2 if metric == "age_variance" else 1)
    age = xp.asarray(solution.age) / share
    if metric == "age":
        return age
    assert solution.age_variance is not None
    return solution.age_variance / share - (1 - share) * age**2 - protocol.slotted * age


def tail_in_slots(protocol: Protocol, monitor: int) -> Iterator[float]:
    """P(age > k) for k = 0, 1, ..., until it is negligible."""
    model, built = protocols.build(protocol, monitor)
    table = table_of(model)
    pi = np.asarray(shs.solve(model).pi, float)
    count = table.growth.shape[1]
    origin = np.tile(np.arange(count), (len(table.source), 1))
    origin[table.changes.link, table.changes.variable] = table.changes.origin
    link, variable = np.nonzero(origin != ZERO)
    ends = (
        table.target[link] * count + variable,
        table.source[link] * count + origin[link, variable],
    )
    copies = sparse.csr_matrix((np.asarray(model.rates)[link], ends), (table.growth.size,) * 2)
    grows = table.growth.ravel() > 0
    # An age that is frozen passes k in the same slot as the one that it copies.
    frozen = linalg.splu(
        sparse.csc_matrix(sparse.identity(len(grows)) - sparse.diags(1.0 * ~grows) @ copies)
    )
    share = 1.0 if built.counted is None else pi @ built.counted
    above = frozen.solve(np.repeat(pi, count) * grows)  # P(x_j > k, state)
    for _ in range(MAX_SLOTS):
        yield (tail := above[::count].sum() / share)
        if tail < _NEGLIGIBLE:
            return
        above = frozen.solve(copies @ above * grows)
    raise ValueError(f"the tail of the age reaches past {MAX_SLOTS:,} slots. Use simulate.")


def _law_in_slots(tail: Iterator[float], metric: str, points: Host) -> Host:
    if metric == "violation":
        known = np.fromiter(islice(tail, int(min(points.max(initial=0), MAX_SLOTS)) + 1), float)
        return np.asarray(np.append(known, 0)[np.minimum(points, len(known)).astype(int)])
    chances = (1 - points) * (1 + 1e-12)
    seen = [next(tail)]
    while seen[-1] > chances.min(initial=1):
        seen.append(next(tail))
    return np.asarray(1.0 * np.searchsorted(-np.array(seen), -chances))
