"""The public functions of ``aoi_jax.exact``."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from aoi_jax import checks
from aoi_jax._jax import float64
from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.arguments import Name, Number, Penalty, Values
from aoi_jax.exact import choice, expectation
from aoi_jax.exact.common import LAW, MEANS, Method
from aoi_jax.systems import penalties
from aoi_jax.systems.accept import Described, checked
from aoi_jax.systems.system import System

METRICS = (*MEANS, "age_variance", "version_age", *LAW)
_WITH_GRADIENTS = (*MEANS, "age_variance", "version_age", "violation")
_NO_POINTS = np.zeros(0)


def age(line: Described, *, node: Name | None = None, source: Name | None = None) -> Array:
    """The age, averaged over time.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Line
    >>> age(Line(1.0, [1.0, 0.5, 0.25]))
    array([2., 4., 8.])
    """
    return _answer("age", line, node, source)


def age_variance(line: Described, *, node: Name | None = None, source: Name | None = None) -> Array:
    """The variance of the age over time.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Line
    >>> age_variance(Line(1.0, [1.0, 0.5, 0.25]))
    array([ 2.,  6., 22.])
    """
    return _answer("age_variance", line, node, source)


def throughput(line: Described, *, node: Name | None = None, source: Name | None = None) -> Array:
    """The deliveries that lower the age, per unit time.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Line
    >>> throughput(Line(1.0, [1.0]))
    array([0.5])
    """
    return _answer("throughput", line, node, source)


def delay(line: Described, *, node: Name | None = None, source: Name | None = None) -> Array:
    """The mean time since generation of the deliveries that lower the age.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Line
    >>> delay(Line(0.5, [1.0], discipline="fcfs"))
    array([2.])
    """
    return _answer("delay", line, node, source)


def peak_age(line: Described, *, node: Name | None = None, source: Name | None = None) -> Array:
    """The mean age just before a delivery that lowers it.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Line
    >>> peak_age(Line(1.0, [1.0]))
    array([2.5])
    """
    return _answer("peak_age", line, node, source)


def version_age(line: Described, *, node: Name | None = None, source: Name | None = None) -> Array:
    """How many updates of its source a place is behind, averaged over time, in gossip.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Link, Network, Source
    >>> version_age(Network([Source("s", 2.0)], [Link("s", "a", 0.5, "poll")])).ravel()
    array([0., 4.])
    """
    return _answer("version_age", line, node, source)


def violation(
    line: Described,
    thresholds: Values,
    *,
    node: Name | None = None,
    source: Name | None = None,
) -> Array:
    """P(age > threshold). Tiny tails keep their relative accuracy.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        thresholds: Ages, none negative. They make a last axis.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Line
    >>> violation(Line(1.0, [1.0, 0.5, 0.25]), [8], node=-1).round(4)
    array([0.4093])
    """
    return _answer("violation", line, node, source, checks.times("thresholds", thresholds))


def quantile(
    line: Described,
    probabilities: Values,
    *,
    node: Name | None = None,
    source: Name | None = None,
) -> Array:
    """Quantiles of the age over time.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        probabilities: Levels between 0 and 1. They make a last axis.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the system has no steady state.

    >>> from aoi_jax import Line
    >>> quantile(Line(0.5, [1.0], discipline="fcfs"), [0.5, 0.99]).round(3)
    array([[ 2.974, 11.39 ]])
    """
    return _answer("quantile", line, node, source, checks.levels("probabilities", probabilities))


def penalty(
    line: Described, penalty: Penalty, *, node: Name | None = None, source: Name | None = None
) -> Array:
    """The time average of a function of the age, wherever ``violation`` knows the age's law.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        penalty: A JAX function of one age. It may jump.
        node: One node's index or one place's name, in place of all.
        source: The name of one source.

    Raises:
        ValueError: If no method serves, or the penalty grows too fast to have a mean.

    >>> from aoi_jax import Line
    >>> penalty(Line(0.5, [1.0]), lambda age: age**2).round(6)
    array([14.])
    """
    return _answer("penalty", line, node, source, penalties.Checked.of(penalty))


def method(
    line: Described, metric: str = "age", *, node: Name | None = -1, source: Name | None = None
) -> Method:
    """The method that gives a metric at one node or place, with its source.

    Args:
        line: The line, the network or the protocol; or a channel with its policy.
        metric: The name of one of this module's functions.
        node: A node's index or a place's name; by default the monitor.
        source: The name of a source; by default the first that reaches the place.

    Raises:
        ValueError: If no method serves. The message says why.

    >>> from aoi_jax import Line
    >>> print(method(Line(1.0, [1.0, 0.5], discipline="block")))
    the occupancy SHS (Yates, arXiv:1803.07993, Theorem 1)
    """
    system = checked(line)
    metric = checks.choice("metric", metric, METRICS)
    entries = np.intersect1d(system.entries_at(node, source), system.reached_entries)
    entries = entries[:1] if entries.size else np.array([system.entry(node, source)])
    return choice.routes(system, metric, entries)[0].method


def known(
    system: System, metric: str, points: Any = _NO_POINTS, entry: int | None = None
) -> Array | None:
    """A metric everywhere or at one flat index, or None unless it is quick to find."""
    try:
        entries = system.reached_entries if entry is None else np.array([entry])
        choice.routes(system, metric.replace("penalty", "violation"), entries, quick=True)
        if entry is None:
            return _answer(metric, system, None, None, points)
        return solved(system, metric, points, entry)
    except ValueError:
        return None


def solved(system: System, metric: str, points: Any, entry: int) -> Array:
    """A metric at one flat index. Raises ValueError if no method serves."""
    if metric == "penalty":
        return expectation.mean(system, entry, points)
    entries = np.array([entry])
    return choice.evaluate(system, choice.routes(system, metric, entries), entries, points)[0]


def differentiator(
    system_at: Callable[[Array], System],
    start: Array,
    metric: str,
    points: Any,
    entries: Host,
    weights: Host,
    *,
    quick: bool = True,
) -> Callable[[Array], tuple[float, Host]] | None:
    """A compiled map from some numbers of a system to a weighted metric and its gradient.

    It is None if no method serves. ``points`` are the thresholds, the levels or the penalty.
    """

    def value(numbers: jax.Array) -> Array:
        system = system_at(numbers)
        found = choice.routes(
            system, "violation" if metric == "penalty" else metric, entries, quick=quick
        )
        if metric == "penalty":
            return (
                xp.stack([expectation.mean(system, entry, points) for entry in entries]) @ weights
            )
        own = _NO_POINTS if points is None else np.atleast_1d(points)
        return choice.evaluate(system, found, entries, own).ravel() @ weights

    try:
        with float64.scope():
            compiled = jax.jit(jax.value_and_grad(value)).lower(start).compile()
    except choice.Unknown:
        return None

    def evaluate(rates: Array) -> tuple[float, Host]:
        with float64.scope():
            result, slopes = compiled(rates)
        return float(result), np.asarray(slopes)

    return evaluate


def gradient(system: System, metric: str, threshold: Number | None, entry: int) -> Host | None:
    """The derivatives of a metric at a flat index by every rate, if they are quick to find."""
    rates = np.where(system.has_clock, system.rates, 1)
    if not system.rates_are_params or metric not in _WITH_GRADIENTS:
        return None
    evaluate = differentiator(
        system.with_rates, rates, metric, threshold, np.array([entry]), np.ones(1)
    )
    return evaluate(rates)[1] if evaluate else None


def _answer(
    metric: str, line: Any, node: Name | None, source: Name | None, points: Any = _NO_POINTS
) -> Array:
    system = checked(line)
    if metric == "version_age":
        system.require_versions()
    wanted = system.entries_at(node, source)
    entries = np.intersect1d(wanted, system.reached_entries)
    tail = np.shape(points) if metric in LAW else ()
    if not entries.size:
        return np.full(wanted.shape + tail, np.nan)[()]
    if metric == "penalty":
        values = xp.stack([expectation.mean(system, entry, points) for entry in entries.tolist()])
    else:
        values = choice.evaluate(system, choice.routes(system, metric, entries), entries, points)
    if entries.size < wanted.size:  # a source that cannot reach a place
        values = xp.concatenate([values, xp.full((1, *tail), np.nan, values.dtype)])
    return values[
        np.where(np.isin(wanted, entries), np.searchsorted(entries, wanted), len(entries))
    ]
