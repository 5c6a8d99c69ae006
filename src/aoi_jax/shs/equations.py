"""Theorem 1 as a sparse linear system, and the faults that show in its structure.

For each state q and variable j, with the sums over links l:

    v[q, j] * (rate of leaving) = b[q, j] * pi[q] + sum of rate[l] * (v[source of l] A[l])[j]

A self-transition that leaves x_j alone is cancelled from both sides.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.shs.ordering import Shape, Terms, arrange, reached
from aoi_jax.shs.transitions import ZERO, Changes, Names, Transitions
from aoi_jax.systems.chains import closed_classes


class Equations(NamedTuple):
    """Index arrays of the balance equations."""

    chain: Terms  # of pi: the links between different states
    terms: Terms  # of v
    cell: Host  # for each unknown, state * variables + variable
    growth: Host  # for each unknown
    loops: Terms  # self-transitions that change the unknown `row`, and so count as leaving it
    leaks: Terms  # links from the state `column` that set the unknown `row` to zero
    sums: Terms  # the same for each summand but the first, where a reset adds variables


class Analysis(NamedTuple):
    """What the solver needs to know about a table."""

    equations: Equations  # over the states that the chain keeps returning to
    states: Host  # those states
    links: Host  # the links between them
    places: tuple[Host, Host]  # of the states and of the unknowns, in their bands
    shapes: tuple[Shape, Shape]


def all_equations(table: Transitions) -> Equations:
    """The equations, with an unknown for every state and variable."""
    states, variables = table.growth.shape
    source = table.source
    target = table.target
    changes = table.changes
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
        loops=changed.select(first & ~on_moving),
        leaks=changed.select(~copies),
        sums=changed.select(~first),
    )


@functools.lru_cache(maxsize=16)
def analyse(table: Transitions, absent: bytes = b"") -> Analysis | str:
    """Drop what cannot matter and order the rest, or say why there is no stationary solution.

    ``absent`` marks the links whose rate is zero.
    """
    present = ~np.frombuffer(absent, bool) if absent else np.ones(len(table.source), bool)
    states = _closed_class(table, present)
    if isinstance(states, str):
        return states
    links = np.flatnonzero(present & np.isin(table.source, states)).astype(np.int32)
    inner = _part(table, states, links)
    full = all_equations(inner)
    growing = full.growth > 0
    if len(states) < len(table.growth):  # a variable may keep for ever what it grew at the start
        whole = all_equations(_part(table, np.arange(len(table.growth)), np.flatnonzero(present)))
        grown = reached(whole.terms, whole.growth > 0).reshape(table.growth.shape)[states].ravel()
        growing |= grown & ~reached(full.terms, np.isin(full.cell, full.leaks.row))
    live = reached(full.terms, growing)
    number = (np.cumsum(live) - 1).astype(np.int32)

    def renumber(terms: Terms) -> Terms:
        terms = terms.select(live[terms.row])
        return terms._replace(row=number[terms.row])

    fed = live[full.terms.column]
    terms = renumber(full.terms.select(fed))
    # A copy of a variable that is always zero is a reset to zero.
    unfed = full.terms.select(~fed)
    unfed = unfed._replace(column=inner.source[unfed.link])
    equations = Equations(
        chain=full.chain,
        terms=terms._replace(column=number[terms.column]),
        cell=full.cell[live],
        growth=full.growth[live],
        loops=renumber(full.loops),
        leaks=renumber(Terms(*map(np.concatenate, zip(full.leaks, unfed, strict=True)))),
        sums=renumber(full.sums),
    )
    del full, terms, unfed
    if fault := _stability_fault(inner, equations):
        return fault
    chain, chain_place, chain_shape = arrange(equations.chain, len(states))
    terms, place, shape = arrange(equations.terms, len(equations.cell))
    equations = equations._replace(chain=chain, terms=terms)
    return Analysis(equations, states, links, (chain_place, place), (chain_shape, shape))


def _closed_class(table: Transitions, present: Host) -> Host | str:
    """The states that the chain never leaves, if they are one class."""
    closed = closed_classes(table.source[present], table.target[present], len(table.growth))
    if len(closed) == 1:
        return closed[0]
    one, other = (table.state_name(int(states[0])) for states in closed[:2])
    return (
        f"the chain is not ergodic: state {one} cannot be reached from state {other}, nor the "
        f"other way, so it has {len(closed)} closed classes and the age depends on the start. Add "
        "the missing transition, or keep one class."
    )


def _part(table: Transitions, states: Host, links: Host) -> Transitions:
    """The table of some states, and of some links between them."""
    if len(states) == len(table.growth) and len(links) == len(table.source):
        return table
    kept = np.isin(table.changes.link, links)
    link, variable, origin = (field[kept] for field in table.changes)
    source, target = (
        np.searchsorted(states, ends[links]).astype(np.int32)
        for ends in (table.source, table.target)
    )
    return dataclasses.replace(
        table,
        growth=table.growth[states],
        source=source,
        target=target,
        changes=Changes(np.searchsorted(links, link).astype(np.int32), variable, origin),
        names=Names(tuple(map(table.state_name, states.tolist())), table.names.variables),
    )


def _stability_fault(table: Transitions, equations: Equations) -> str | None:
    """An age is finite only if its history leads back to a reset to zero."""
    variables = table.growth.shape[1]
    if not np.any(equations.cell % variables == 0):
        return (
            f"the monitor's age {table.variable_name(0)} never grows, nor copies a variable that "
            "does. Put the monitor first, with a growth of 1."
        )
    reset = np.zeros(len(equations.cell), bool)
    reset[equations.leaks.row] = True
    if (cell := checks.first(equations.cell[~reached(equations.terms, reset)])) is not None:
        state, variable = divmod(int(cell), variables)
        return (
            f"the age equations are unstable: {table.variable_name(variable)} grows without bound "
            f"in state {table.state_name(state)}, because no chain of resets leads to it from a "
            "zero. Reset it on some transition, or give it no growth where it is irrelevant."
        )
    return None
