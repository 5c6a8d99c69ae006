"""The elimination that never subtracts, in NumPy: for concrete models, with nothing to compile.

Only unknowns that feed each other are eliminated together, so the cost follows the largest
strongly connected component.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax._jax.tracing import Host
from aoi_jax.shs.linear import System

LARGEST = 2048  # unknowns in a component


def weights_of(system: System) -> sparse.csr_array:
    """The matrix W of a concrete system."""
    entries = (np.asarray(system.weight), (np.asarray(system.row), np.asarray(system.column)))
    weights = sparse.csr_array(entries, shape=(len(system.diagonal),) * 2)
    weights.eliminate_zeros()
    return weights


def stationary(rates: Host) -> Host:
    """The stationary distribution of a chain whose rates go from row to column."""
    pi = np.ones(len(rates))
    half = len(rates) // 2
    if half:  # watch the chain in the later states only, and then fill in its excursions
        visits = rates[half:, :half] @ invert(rates[:half, :half], rates[:half, half:].sum(1))
        later = stationary(rates[half:, half:] + visits @ rates[:half, half:])
        pi = np.append(later @ visits, later)
    return np.asarray(pi / pi.sum())


def solver(weights: sparse.csr_array, slack: Host) -> Callable[[Host], Host]:
    """Solves M x = right, where M has the row sums ``slack``. Too large a component gives NaN."""
    count, label = csgraph.connected_components(weights, connection="strong")
    size = np.bincount(label)[label]
    terms = weights.tocoo()
    if size.max() > LARGEST:
        return lambda right: right * np.nan
    crosses = label[terms.row] != label[terms.col]
    between = sparse.csr_array((terms.data * crosses, (terms.row, terms.col)), shape=weights.shape)
    leaving = slack + between.sum(1)
    order = np.argsort(label, kind="stable")
    groups = []
    place = np.zeros(len(label), int)
    for width in np.unique(size):
        members = order[size[order] == width]
        place[members] = np.arange(len(members))
        own = ~crosses & (size[terms.row] == width)
        blocks = np.zeros((len(members), width))
        blocks[place[terms.row[own]], place[terms.col[own]] % width] = terms.data[own]
        members = members.reshape(-1, width)
        groups.append((members, invert(blocks.reshape(-1, width, width), leaving[members])))

    def solve(right: Host) -> Host:
        x = np.zeros_like(right)
        for _ in range(count):  # each pass settles the components whose feeders have settled
            fed = right + between @ x
            before = x.copy()
            for members, inverse in groups:
                x[members] = (inverse @ fed[members][..., None])[..., 0]
            if np.array_equal(x, before, equal_nan=True):
                break
        return x

    return solve


def invert(weights: Host, slack: Host) -> Host:
    """The inverses of a stack of M, by halves. The diagonal of ``weights`` is ignored."""
    half = slack.shape[-1] // 2
    if not half:
        return np.where(slack > 0, 1 / slack, np.nan)[..., None]
    out = weights[..., :half, half:]
    back = weights[..., half:, :half]
    first = invert(weights[..., :half, :half], slack[..., :half] + out.sum(-1))
    exits = first @ out
    visits = back @ first
    leaks = (visits @ slack[..., :half, None])[..., 0]
    second = invert(weights[..., half:, half:] + back @ exits, slack[..., half:] + leaks)
    inverse = np.empty(weights.shape)
    inverse[..., half:, half:] = second
    inverse[..., :half, half:] = exits @ second
    inverse[..., half:, :half] = second @ visits
    inverse[..., :half, :half] = first + exits @ inverse[..., half:, :half]
    return inverse
