"""Theorem 1 as a sparse linear system, and the faults that show in its structure.

For each state q and variable j, with the sums over links l:

    v[q, j] * (rate of leaving) = b[q, j] * pi[q] + sum of rate[l] * (v[source of l] A[l])[j]

A self-transition that leaves x_j alone is cancelled from both sides.
"""

import functools
import graphlib
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax._jax.tracing import Array
from aoi_jax.shs.table import ZERO, Table


class Terms(NamedTuple):
    """Entries of a matrix: the unknown ``row`` gains the rate of ``link`` times ``column``."""

    row: Array
    column: Array
    link: Array


class Equations(NamedTuple):
    """Index arrays of the balance equations."""

    chain: Terms  # of pi: the links between different states
    terms: Terms  # of v
    cell: Array  # for each unknown, state * variables + variable
    growth: Array  # for each unknown
    loops: Terms  # self-transitions that change the unknown `row`, and so count as leaving it
    leaks: Terms  # links from the state `column` that set the unknown `row` to zero
    sums: Terms  # the same for each summand but the first, where a reset adds variables


class Analysis(NamedTuple):
    """What the solver needs to know about a table."""

    equations: Equations
    fault: str | None  # why there is no stationary solution
    ordered: bool  # whether the terms are in an order in which one pass solves them


def all_equations(table: Table) -> Equations:
    """The equations, with an unknown for every state and variable."""
    states, variables = table.growth.shape
    source, target, changes = table.source, table.target, table.changes
    moving = np.flatnonzero(source != target).astype(np.int32)
    place = np.full(len(source), -1, np.int32)
    place[moving] = np.arange(len(moving))
    kept = np.ones((len(moving), variables), bool)
    on_moving = place[changes.link] >= 0
    kept[place[changes.link[on_moving]], changes.variable[on_moving]] = False
    kept_place, kept_variable = (index.astype(np.int32) for index in np.nonzero(kept))

    copies = changes.origin != ZERO
    link = np.concatenate([moving[kept_place], changes.link[copies]])
    variable = np.concatenate([kept_variable, changes.variable[copies]])
    origin = np.concatenate([kept_variable, changes.origin[copies]])
    changed = Terms(
        target[changes.link] * variables + changes.variable, source[changes.link], changes.link
    )
    first = np.append(True, (np.diff(changed.row) != 0) | (np.diff(changed.link) != 0))[
        : len(copies)
    ]
    return Equations(
        chain=Terms(target[moving], source[moving], moving),
        terms=Terms(target[link] * variables + variable, source[link] * variables + origin, link),
        cell=np.arange(states * variables, dtype=np.int32),
        growth=table.growth.ravel().astype(float),
        loops=_select(changed, first & ~on_moving),
        leaks=_select(changed, ~copies),
        sums=_select(changed, ~first),
    )


@functools.lru_cache(maxsize=8)
def analyse(table: Table) -> Analysis:
    """Drop the unknowns that are always zero, and look for faults and for a solving order."""
    full = all_equations(table)
    live = _reached(full.terms, full.growth > 0)
    number = (np.cumsum(live) - 1).astype(np.int32)

    def renumber(terms: Terms) -> Terms:
        terms = _select(terms, live[terms.row])
        return terms._replace(row=number[terms.row])

    fed = live[full.terms.column]
    terms = renumber(_select(full.terms, fed))
    terms = terms._replace(column=number[terms.column])
    # A copy of a variable that is always zero is a reset to zero.
    unfed = _select(full.terms, ~fed)
    unfed = unfed._replace(column=table.source[unfed.link])
    leaks = renumber(Terms(*map(np.concatenate, zip(full.leaks, unfed, strict=True))))
    cell = full.cell[live]
    order = _solving_order(terms, len(cell))
    equations = Equations(
        chain=full.chain,
        terms=terms if order is None else _select(terms, order),
        cell=cell,
        growth=full.growth[live],
        loops=renumber(full.loops),
        leaks=leaks,
        sums=renumber(full.sums),
    )
    fault = _ergodic_fault(table, full.chain) or _stability_fault(table, equations)
    return Analysis(equations, fault, order is not None)


def _select(terms: Terms, which: Array) -> Terms:
    return Terms(*(field[which] for field in terms))


def _graph(columns: Array, rows: Array, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (columns, rows)), shape=(size, size))


def _reached(terms: Terms, start: Array) -> Array:
    """Which unknowns the terms feed, directly or not, from those marked in ``start``."""
    root, first = len(start), np.flatnonzero(start).astype(np.int32)
    columns = np.append(terms.column, np.full(len(first), root, np.int32))
    graph = _graph(columns, np.append(terms.row, first), root + 1)
    reached = np.zeros(root + 1, bool)
    reached[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
    return reached[:-1]


def _solving_order(terms: Terms, size: int) -> Array | None:
    """An order of the terms in which each unknown is complete before it is used, if one exists."""
    graph = _graph(terms.column, terms.row, size)
    if size and csgraph.connected_components(graph, connection="strong")[0] < size:
        return None
    if np.any(terms.row == terms.column):
        return None
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for row, column in zip(terms.row.tolist(), terms.column.tolist(), strict=True):
        sorter.add(row, column)
    order = list(sorter.static_order())
    rank = np.zeros(size, int)
    rank[order] = np.arange(len(order))
    return np.argsort(rank[terms.row], kind="stable")


def _ergodic_fault(table: Table, chain: Terms) -> str | None:
    first = np.arange(len(table.growth)) == 0
    for links, backward in ((chain, False), (Terms(chain.column, chain.row, chain.link), True)):
        for state in np.flatnonzero(~_reached(links, first))[:1]:
            start, end = map(table.state_name, (state, 0) if backward else (0, state))
            return (
                f"the chain is not ergodic: state {end} cannot be reached from state {start}. "
                "Add the missing transition, or remove the states that are left for good."
            )
    return None


def _stability_fault(table: Table, equations: Equations) -> str | None:
    """An age is finite only if its history leads back to a reset to zero."""
    variables = table.growth.shape[1]
    if not np.any(equations.cell % variables == 0):
        return (
            f"the monitor's age {table.variable_name(0)} never grows, nor copies a variable that "
            "does. Put the monitor first, with a growth of 1."
        )
    reset = np.zeros(len(equations.cell), bool)
    reset[equations.leaks.row] = True
    for cell in equations.cell[~_reached(equations.terms, reset)][:1]:
        state, variable = divmod(int(cell), variables)
        return (
            f"the age equations are unstable: {table.variable_name(variable)} grows without bound "
            f"in state {table.state_name(state)}, because no chain of resets leads to it from a "
            "zero. Reset it on some transition, or give it no growth where it is irrelevant."
        )
    return None
