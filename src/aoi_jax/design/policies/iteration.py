"""Policy iteration for the least cost per unit time, and prices that keep it within budgets."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import linalg

from aoi_jax._jax.tracing import Host
from aoi_jax.design.policies.process import Process

# The chance, in a typical action, of going back to the first cell. It leaves every policy one
# closed class, and moves a cost by this much times the actions that it takes to forget a start.
_RESTART = 1e-12
_BETTER = 1e-9  # of the values at stake: a smaller gain is rounding, and changes no action
_RESIDUAL = 1e-10
_MOST_FACTORISED = 1000  # cells, where three ages or more would fill the factors in
_LEAST_PIVOT = 0.01  # of the preconditioner, which a cell that is never left would make singular
_BASIS_WORDS = 4e7  # that GMRES may keep
_MOST_ROUNDS = 1000
_DAMPING = 0.8  # of a sweep; undamped, it cycles on a periodic chain
_MOST_SWEEPS = 60  # before a chain counts as too slow for them
SPAN = 4e-7  # of the cost: how closely sweeps bracket it
_DEAREST = 1e13  # times the cost: the price of a whole budget at which it counts as impossible


def _is_direct(process: Process) -> bool:
    return process.dimensions <= 2 or process.moves.shape[1] <= _MOST_FACTORISED


class Chain:
    """The equations of one policy, which takes one of the ``actions`` in each cell."""

    def __init__(self, process: Process, actions: Host) -> None:
        self.rows = rows = actions * len(actions) + np.arange(len(actions))
        self.duration = process.duration[rows]
        self._size = len(rows)
        self._is_direct = _is_direct(process)
        kept = 1 - _RESTART * np.minimum(self.duration / process.duration[0].clip(1e-300), 1)
        moves = process.moves[rows]
        moves.data *= np.repeat(kept, np.diff(moves.indptr))
        self._matrix = sparse.identity(self._size, format="csr") - moves

    @functools.cached_property
    def _factors(self) -> linalg.SuperLU:
        """Of the whole matrix; or else, for GMRES, of the moves to later cells, as ages grow."""
        if not self._is_direct:
            pivots = sparse.diags(np.maximum(self._matrix.diagonal(), _LEAST_PIVOT))
            later = (sparse.triu(self._matrix, 1, "csr") + pivots).tocsc()
            return linalg.splu(later, "NATURAL", 0, relax=1, panel_size=1)
        # Pivots on the diagonal keep every sum positive, and so tiny chances accurate.
        return linalg.splu(self._matrix.tocsc(), "COLAMD", 0)

    def values(self, costs: Host, guess: Host | None) -> Host:
        """The cost per unit time, and then each later cell's value over that of the first."""
        if self._is_direct:
            cost = self.visits @ costs
            values = self._factors.solve(costs - cost * self.duration)
            return np.append(cost, values[1:] - values[0])
        scale = self._factors.solve(
            np.abs(costs) + np.abs(costs).min(where=costs != 0, initial=1e300) * 1e-3
        )

        def product(scaled: Host) -> Host:
            unknowns = scaled * scale
            moved = self._matrix @ np.append(0, unknowns[1:]) + unknowns[0] * self.duration
            return np.asarray(self._factors.solve(moved) / scale)

        start = None if guess is None else guess / scale
        return np.asarray(self._gmres(product, self._factors.solve(costs) / scale, start) * scale)

    @functools.cached_property
    def visits(self) -> Host:
        """How often each cell is met per unit time."""
        first = np.eye(1, self._size)[0]
        if self._is_direct:
            visits = np.abs(self._factors.solve(first, "T"))
            return np.asarray(visits / (visits @ self.duration))

        def product(entries: Host) -> Host:
            visits = self._factors.solve(entries, "T")
            return np.append(visits @ self.duration, (self._matrix.T @ visits)[1:])

        return np.asarray(
            np.maximum(self._factors.solve(self._gmres(product, first, None), "T"), 0)
        )

    def _gmres(self, product: object, right: Host, start: Host | None) -> Host:
        operator = linalg.LinearOperator((self._size,) * 2, product, dtype=float)
        basis = int(np.clip(_BASIS_WORDS / self._size, 10, 100))
        found, _ = linalg.gmres(operator, right, start, rtol=_RESIDUAL, restart=basis, maxiter=30)
        return np.asarray(found)


class Guess(NamedTuple):
    """Where a search starts."""

    actions: Host  # (cells,)
    values: Host

    @classmethod
    def of(cls, cells: int) -> "Guess":
        """Never to choose."""
        return cls(np.zeros(cells, int), np.zeros(cells))


class Best(NamedTuple):
    """The best policy at some costs."""

    chain: Chain
    actions: Host
    values: Host  # over that of the first cell
    gains: Host  # (actions, cells): what each would cost beyond the best, if it were taken once


def best_policy(process: Process, costs: Host, start: Guess | Best) -> Best:
    """Improve a policy until no cell has a better action. ``costs`` has one for each row."""
    cells = len(start.actions)
    actions = start.actions
    if not _is_direct(process) and (process.duration == 1).all():
        values, gains, settled = _swept(process, costs, start.values)
        actions = gains.argmin(0)
        if settled:
            return Best(Chain(process, actions), actions, values, gains)
    found = None
    for _ in range(_MOST_ROUNDS):
        chain = Chain(process, actions)
        found = chain.values(costs[chain.rows], found)
        values = np.append(0, found[1:])
        outlooks = (costs - found[0] * process.duration + process.moves @ values).reshape(-1, cells)
        at_stake = np.abs(values) + np.abs(found[0]) * process.duration[:cells].max()
        gains = outlooks - outlooks.min(0)
        improves = gains.ravel()[chain.rows] > _BETTER * at_stake
        if not improves.any():
            return Best(chain, actions, values, gains)
        actions = np.where(improves, gains.argmin(0), actions)
    raise ValueError("the search for a policy does not settle. Check the rules for a vast penalty.")


def _swept(process: Process, costs: Host, values: Host) -> tuple[Host, Host, bool]:
    """Relative value iteration in slots: the values, the gains, and whether they settled.

    With many ages, the chain often forgets so fast that this beats solving its equations.
    """
    for _ in range(_MOST_SWEEPS):
        outlooks = process.moves @ values
        outlooks += costs
        least = outlooks.reshape(-1, len(values)).min(0)
        change = least - values  # its least and its largest bracket the cost
        settled = bool(np.ptp(change) <= SPAN * abs(change[0]))
        if settled:
            break
        values = values + _DAMPING * (change - change[0])
    return values, outlooks.reshape(-1, len(values)) - least, settled


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """Policies that are best at the same prices, and the share of the time under each."""

    policies: list[Best]  # the one with the largest share comes first
    shares: Host
    prices: Host  # of each budget

    def flows(self, rows: int) -> Host:
        """How often each row is taken per unit time."""
        found = np.zeros(rows)
        for policy, share in zip(self.policies, self.shares, strict=True):
            found[policy.chain.rows] += share * policy.chain.visits
        return found


def within_budgets(
    process: Process, costs: Host, spent: Host, guess: Guess, prices: Host
) -> Mixture:
    """The best mix of policies whose ``spent`` (rows, budgets) per unit time is at most 1.

    A small linear program mixes the policies so far, and its dual prices ask for the next one.
    """
    policies: list[Best] = []
    columns: list[Host] = []  # the cost of each, and its share of each budget
    count = len(prices)

    def add(prices: Host) -> Host:
        start = policies[-1] if policies else guess
        policies.append(best_policy(process, costs + spent @ prices, start))
        chain = policies[-1].chain
        columns.append(
            np.append(chain.visits @ costs[chain.rows], chain.visits @ spent[chain.rows])
        )
        return columns[-1]

    unit = abs(add(prices)[0]) or 1.0
    if not prices.any() and (columns[0][1:] <= 1).all():
        return Mixture(policies, np.ones(1), prices)
    fine = max(2 * prices.max() / unit, 1.0)  # for passing a budget, until no mix needs to
    while fine < _DEAREST and len(policies) < _MOST_ROUNDS:
        table = np.array(columns).T
        mix = optimize.linprog(
            np.append(table[0] / unit, np.full(count, fine)),
            np.hstack([table[1:], -np.eye(count)]),
            np.ones(count),
            np.append(np.ones(len(columns)), np.zeros(count))[None],
            [1],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        prices = -mix.ineqlin.marginals * unit
        priced = np.append(1, prices)
        so_far = (priced @ table).min()
        if priced @ add(prices) >= so_far - _BETTER * abs(so_far):
            if mix.x[-count:].max() <= _BETTER:
                order = [i for i in np.argsort(-mix.x[:-count]) if mix.x[i] > 0]
                return Mixture([policies[i] for i in order], mix.x[order], prices)
            fine *= 8
    raise ValueError(
        "no policy keeps within the budget: some of those events happen whatever it chooses. "
        "Raise the budget."
    )
