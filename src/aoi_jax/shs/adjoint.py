"""The reverse derivative of a concrete solve, in SciPy, so that a plain ``grad`` compiles nothing.

The equations are linear in the rates. If M x = right, and the adjoint y solves the transposed
system for the cotangent of x, then a rate's cotangent is -y (dM / d rate) x. The factorisation
subtracts, so this is not for stiff rates.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aoi_jax._jax.tracing import Host, add_at
from aoi_jax.shs import balance, on_host
from aoi_jax.shs.balance import Balanced
from aoi_jax.shs.equations import Equations
from aoi_jax.shs.linear import System
from aoi_jax.shs.ordering import Terms


def pull(equations: Equations, rates: Host, found: Balanced, cotangent: Balanced) -> Host:
    """The cotangent of the rates. A field of ``cotangent`` may be None, for zero."""
    states, variables = found.v.shape
    pi = np.asarray(found.pi)
    of_pi, of_v, of_powers = (
        np.zeros(like.shape) if given is None else np.asarray(given)
        for like, given in zip(found[:3], cotangent[:3], strict=True)
    )
    chain, ages = map(_matrix, balance.systems(equations, rates, (states, variables)))
    state, variable = np.divmod(equations.cell, variables)

    def by_link(terms: Terms, values: Host) -> Host:
        return np.asarray(add_at(len(rates) + 1, terms.link, values))[:-1]  # less the padding

    factors = splu(ages)
    moments = [pi[state]]
    for order in range(1, len(of_powers) + 1):
        moments.append(factors.solve(order * equations.growth * moments[-1]))

    links = equations.chain
    terms = equations.terms
    loops = equations.loops
    pulled = np.zeros(len(rates))
    carried = np.zeros(len(state))
    for order in range(len(of_powers), 0, -1):
        own = of_powers[order - 1, variable] + (order == 1) * of_v[state, variable]
        x = moments[order]
        y = factors.solve(own + carried, "T")
        pulled += by_link(terms, y[terms.row] * x[terms.column])
        pulled -= by_link(loops, (y * x)[loops.row])
        pulled -= by_link(links, np.bincount(state, y * x, states)[links.column])
        carried = order * equations.growth * y

    # The chain's matrix is singular. Pi sums to 1, and the adjoint may be 0 at any one state.
    of_pi = of_pi + np.bincount(state, carried, states)
    y = np.zeros(states)
    others = np.flatnonzero(np.arange(states) != pi.argmax())
    if others.size:
        y[others] = splu(chain[others][:, others]).solve((of_pi - of_pi @ pi)[others], "T")
    return pulled + by_link(links, (y[links.row] - y[links.column]) * pi[links.column])


def _matrix(system: System) -> sparse.csc_array:
    return (sparse.diags_array(np.asarray(system.diagonal)) - on_host.weights_of(system)).tocsc()
