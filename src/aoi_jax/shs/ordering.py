"""Orders of the unknowns of a sparse system: one for sweeps, and one that makes it banded."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax._jax.tracing import Host

MAX_DIRECT = 6500  # unknowns of a full matrix; elimination takes their cube in time
_WIDEST_STEP = 1024
_NARROWEST_BLOCK = 8
_MOST_BANDED = 1_500_000  # terms


class Terms(NamedTuple):
    """Entries of a matrix: the unknown ``row`` gains the rate of ``link`` times ``column``.

    The link -1 has the rate zero, and pads.
    """

    row: Host
    column: Host
    link: Host

    def select(self, which: Host) -> "Terms":
        """Some of the terms."""
        return Terms(*(field[which] for field in self))


class Shape(NamedTuple):
    """The sizes that a solve is compiled for."""

    steps: int  # the first terms are so many steps of a sweep, each needing only earlier steps
    width: int
    acyclic: bool  # whether there are no others, so that one sweep solves the system
    block: int  # of the banded matrix, or 0 if it is too large to eliminate
    blocks: int

    @property
    def cost(self) -> float:
        """The multiplications that elimination takes, roughly."""
        return (
            self.blocks * self.block**3 * (1.0 if self.blocks == 1 else 3.0)
            if self.block
            else np.inf
        )


def arrange(terms: Terms, size: int) -> tuple[Terms, Host, Shape]:
    """The terms in the order of a sweep, each unknown's place in the band, and their sizes."""
    links = graph(terms.column, terms.row, size)
    rank = _ranks(links, terms)
    ahead = rank[terms.column] < rank[terms.row]
    forward = np.flatnonzero(ahead).astype(np.int32)
    forward = forward[np.argsort(rank[terms.row[forward]], kind="stable")]
    level = _levels(terms.row[forward], terms.column[forward], size)[terms.row[forward]]
    forward = forward[np.argsort(level, kind="stable")]
    counts = np.bincount(level)[1:]
    usual = len(forward) // max(len(counts), 1) // 4
    width = min(1 << max(usual, 1).bit_length() - 1, _WIDEST_STEP)
    padded = -(-counts // width) * width
    index = np.full(padded.sum(), -1, np.int32)
    shifts = np.cumsum(padded - counts) - (padded - counts)
    index[np.arange(len(forward)) + np.repeat(shifts, counts)] = forward
    order = np.append(index, np.flatnonzero(~ahead).astype(np.int32))
    arranged = Terms(
        *(np.append(a, np.int32(pad))[order] for a, pad in zip(terms, (0, 0, -1), strict=True))
    )
    place, block, blocks = _band(links, terms)
    return arranged, place, Shape(len(index) // width, width, bool(ahead.all()), block, blocks)


def graph(columns: Host, rows: Host, size: int) -> sparse.csr_array:
    """The graph with an edge from each column to its row."""
    return sparse.csr_array((np.ones(len(rows), bool), (columns, rows)), shape=(size, size))


def reached(terms: Terms, start: Host) -> Host:
    """Which unknowns the terms feed, directly or not, from those marked in ``start``."""
    root = len(start)
    first = np.flatnonzero(start).astype(np.int32)
    columns = np.append(terms.column, np.full(len(first), root, np.int32))
    found = np.zeros(root + 1, bool)
    links = graph(columns, np.append(terms.row, first), root + 1)
    found[csgraph.breadth_first_order(links, root, return_predecessors=False)] = True
    return found[:-1]


def _ranks(links: sparse.csr_array, terms: Terms) -> Host:
    """Each unknown's turn in a sweep: what feeds it comes first, unless it is fed back."""
    label = csgraph.connected_components(links, connection="strong")[1]
    # SciPy numbers the components against the flow. That is only a help, so it is not relied on.
    if np.any(label[terms.column] > label[terms.row]):
        label = -label
    return np.argsort(np.argsort(label, kind="stable")).astype(np.int32)


def _levels(rows: Host, columns: Host, size: int) -> Host:
    """The longest chain of terms to each unknown, from terms that come in a solving order."""
    level = [0] * size
    for first in range(0, len(rows), 2**16):
        part = slice(first, first + 2**16)
        for row, column in zip(rows[part].tolist(), columns[part].tolist(), strict=True):
            if level[column] >= level[row]:
                level[row] = level[column] + 1
    return np.array(level, np.int32)


def _band(links: sparse.csr_array, terms: Terms) -> tuple[Host, int, int]:
    """Each unknown's place in a block tridiagonal matrix, whose padding comes first."""
    size = links.shape[0]
    place = np.arange(size)
    block = size
    if size > 4 * _NARROWEST_BLOCK and len(terms.row) <= _MOST_BANDED:
        narrow = np.argsort(csgraph.reverse_cuthill_mckee(sparse.csr_matrix(links)))
        reach = int(np.abs(narrow[terms.row] - narrow[terms.column]).max(initial=_NARROWEST_BLOCK))
        if 3 * reach < size:
            place = narrow
            block = reach
    blocks = -(-size // max(block, 1))
    if blocks * block**2 * (1 if blocks == 1 else 3) > MAX_DIRECT**2:
        return place.astype(np.int32), 0, 0
    return (place + blocks * block - size).astype(np.int32), block, blocks
