"""``compare``: the difference between two systems, on common random numbers."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import numpy as np

from aoi_jax._jax.float64 import scope
from aoi_jax._jax.tracing import Array, Host, tree_map
from aoi_jax.engines.runner import Progress, part
from aoi_jax.engines.slots import Slots
from aoi_jax.engines.tandem.engine import Tandem
from aoi_jax.engines.totals import DELIVERIES
from aoi_jax.gradients import quantiles
from aoi_jax.model import checks
from aoi_jax.model.arguments import Key, Name
from aoi_jax.model.channel import Channel
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.network import Network
from aoi_jax.model.system import System, checked
from aoi_jax.questions.comparison import Comparison
from aoi_jax.simulation import tails
from aoi_jax.simulation.batch import Batch, Estimates
from aoi_jax.simulation.options import Options, RunOptions
from aoi_jax.simulation.plan import Plan, until_starts_agree
from aoi_jax.simulation.report import Report, announce
from aoi_jax.simulation.result import NAMES
from aoi_jax.simulation.simulator import Simulator, numbers_of
from aoi_jax.slotted import run as slotted
from aoi_jax.slotted.policies import Policy
from aoi_jax.slotted.scheduled import Scheduled, scheduled
from aoi_jax.statistics import metrics, starts
from aoi_jax.statistics.metrics import Pooled


class _Side(NamedTuple):
    """One of the two systems, planned."""

    batch: Batch
    announce: Callable[[Estimates], Estimates]  # raises its failure, and gives its warnings


class _Seen(NamedTuple):
    """One side's metrics in the caller's time unit, with the entry first."""

    pooled: dict[str, Pooled]
    floors: dict[str, Array]
    estimates: Estimates


def compare(
    a: System | Channel | tuple[Channel, Policy],
    b: System | Channel | tuple[Channel, Policy],
    key: Key = 0,
    *,
    node: Name | None = None,
    source: Name | None = None,
    policy: Policy | None = None,
    progress: Progress | None = None,
    **options: Unpack[RunOptions],
) -> Comparison:
    """Estimate each metric of ``b`` less that of ``a``, with the error of the difference.

    Both systems get the same random numbers, clock by clock in the order of their sources and
    links, or of their events. What they have in common then cancels.

    Args:
        a: A line, a network or a protocol; or a slotted channel with its policy, as a pair.
        b: The system to set against it.
        key: A JAX key or an int seed.
        node: The node, place or monitor at which to compare. By default it is everywhere if the
            systems have the same shape, and else at the monitor.
        source: The name of one source.
        policy: The policy of a channel that comes without one.
        progress: Called now and then with the fraction done.
        options: Those of ``simulate``, but for ``rtol``.

    Raises:
        ValueError: For bad input, or a system without a steady state.

    >>> from aoi_jax import Line
    >>> compare(Line(1.0, [1.0]), Line(1.0, [2.0])).age.mean.round(2)
    array([-0.5])
    """
    pair = [scheduled(one, policy) or checked(one) for one in (a, b)]
    checks.require_host("compare", [one for one in pair if isinstance(one, System)], key, options)
    sizes = Options.given(options)
    if sizes.rtol is not None:
        raise ValueError("a difference may be 0, so it has no rtol. Set paths instead.")
    given = (options.get("thresholds"), options.get("warmup"), key)
    with scope(), np.errstate(all="ignore"):
        if all(isinstance(one, Scheduled) for one in pair):
            sides = [_of_channel(one, sizes, given) for one in pair]  # type: ignore[arg-type]
        elif all(isinstance(one, System) for one in pair):
            sides = _of_systems(pair, sizes, given)  # type: ignore[arg-type]
        else:
            raise ValueError(
                "slots and continuous time have no common unit. Compare two of a kind."
            )
        (labels, entries, shape), plans = (
            _matched(pair, sides, node, source),
            [side.batch.plan for side in sides],
        )
        longest = {
            name: np.maximum(*(getattr(plan, name) for plan in plans))
            for name in ("warmup", "spread", "window", "advised")
        }
        groups = min(side.batch.groups for side in sides)

        def attempt(plan: Plan) -> tuple[Any, Array]:
            seen = []
            for index, side in enumerate(sides):
                timing = {name: getattr(plan, name) for name in ("warmup", "spread", "window")}
                timing |= {} if given[1] is None else {"warmup": side.batch.plan.warmup}
                batch = dataclasses.replace(side.batch, plan=side.batch.plan._replace(**timing))
                seen.append(_measured(batch, groups, part(progress, index, 2)))
            verdict = np.max([one.estimates.starts for one in seen], 0)
            return tree_map(lambda array: np.asarray(array)[None], seen), verdict

        found = until_starts_agree(plans[0]._replace(**longest), given[1] is not None, attempt)
        seen = tree_map(lambda array: array[0], found)
    estimates = [side.announce(one.estimates) for side, one in zip(sides, seen, strict=True)]

    def difference(name: str, places: list[Host]) -> Estimate:
        (first, floor), (second, other) = (
            tree_map(lambda array, own=own: array[own], (one.pooled[name], one.floors[name]))
            for one, own in zip(seen, places, strict=True)
        )
        change = Pooled(second.mean - first.mean, second.residuals - first.residuals)
        least = np.hypot(floor, other)
        error = np.sqrt(
            change.stderr**2 + least**2 + starts.gap(change, least, change.mean.size).size ** 2
        )
        heavy = [
            np.isinf(one.stderrs[name][0][own]) for one, own in zip(estimates, places, strict=True)
        ]
        return Estimate(change.mean, np.where(heavy[0] | heavy[1], np.inf, error), groups - 1)

    def shaped(found: Estimate) -> Estimate:
        def spread(values: Array) -> Array:
            whole = np.full((len(labels), *values.shape[1:]), np.nan)
            whole[entries[2]] = values
            return whole.reshape((*shape, *values.shape[1:]))[()]

        return tree_map(spread, found)

    names = [name for name in NAMES if name in estimates[0].means]
    slots = isinstance(pair[0], Scheduled)
    return Comparison(
        **{name: shaped(difference(name, entries[:2])) for name in names},
        cost=difference("age", [np.array([-1])] * 2)[0] if slots else None,
        labels=labels,
        judged=_at_monitor(pair[0], labels),
        thresholds=sides[0].batch.numbers.thresholds[0],
        quantiles=sizes.quantiles,
        paths=sizes.paths,
    )


def _of_systems(pair: list[System], options: Options, given: tuple[Any, Any, Key]) -> list[_Side]:
    tandem = all(isinstance(Simulator.of(one, options).engine, Tandem) for one in pair)

    def side(name: str, system: System) -> _Side:
        numbers, plain = (
            numbers_of(system, *given),
            Simulator.of(system, options, "auto" if tandem else "events"),
        )
        simulator, plan = Simulator(plain.engine.coupled(), options).with_room(
            lambda one: one.plan(numbers), lambda found: found.status
        )
        report = Report(system, simulator.engine, numbers, plan)
        with checks.at(name):
            report.require(plan.status[0])

        def speak(estimates: Estimates) -> Estimates:
            with checks.at(name):
                announce(report, options, estimates)
                return tails.checked(report, simulator, estimates)

        return _Side(simulator.batch(numbers, plan), speak)

    return list(map(side, "ab", pair))


def _of_channel(own: Scheduled, options: Options, given: tuple[Any, Any, Key]) -> _Side:
    if options.penalty or options.versions or options.quantiles:
        raise ValueError(
            "channels are compared without versions or quantiles, and take their penalty "
            "themselves."
        )
    numbers = slotted.numbers_of(*given)
    batch = slotted.planned(
        Slots(*slotted.compiled(*own)),
        numbers._replace(thresholds=numbers.thresholds // 1),
        options,
    )

    def speak(estimates: Estimates) -> Estimates:
        slotted.announce(own.channel, options, batch.plan, estimates)
        return estimates

    return _Side(batch, speak)


def _measured(batch: Batch, groups: int, progress: Progress | None) -> _Seen:
    """Run one side, and keep what each group of paths adds to each metric's error."""
    paths, values, convert = batch.options.paths, None, None
    if batch.options.quantiles:
        values = batch.run()
        batch, convert = quantiles.as_tails(batch, values)
    totals = batch.totals(None, range(paths), progress, groups)
    estimates, pooled = values or batch.summarise(totals, paths), batch.pooled(totals, paths)
    floors = batch.resolution(
        pooled, totals.sums[:, :, DELIVERIES].sum(-1), paths * batch.plan.window
    )
    pace = batch.engine.pace(batch.numbers.rates)
    residuals, least = (
        {name: metrics.in_time_units(name, array, pace)[0] for name, array in arrays.items()}
        for arrays in (
            {n: p.residuals for n, p in pooled.items()},
            {n: f[..., None] for n, f in floors.items()},
        )
    )
    if convert:
        residuals, least = convert(residuals), convert(least)
    found = {name: Pooled(mean[0], residuals[name]) for name, mean in estimates.means.items()}
    return _Seen(found, {name: least[name][..., 0] for name in found}, estimates)


def _matched(
    pair: list[System | Scheduled], sides: list[_Side], node: Name | None, source: Name | None
) -> tuple[list[dict[str, Any]], list[Host], tuple[int, ...]]:
    """The labels of what is compared; for those that both measure, each side's entries and their
    places among the labels; and the shape of a metric.
    """
    first, second = pair
    if isinstance(first, Scheduled) or isinstance(second, Scheduled):
        count = min(len(side.batch.engine.entries) for side in sides) - 1
        flat = [
            np.arange(count) if source is None else np.array([checks.node_index(source, count)])
        ] * 2
        shape: tuple[int, ...] = (count,) if source is None else ()
    elif node is None and source is None and _labels(first) == _labels(second):
        flat, shape = [np.arange(np.prod(first.metric_shape))] * 2, first.metric_shape
    else:
        shared = (
            isinstance(first, Network)
            and isinstance(second, Network)
            and len(first.source_names) > 1
        )
        names: list[Any] = [source]
        if source is None and shared:
            names = [name for name in first.source_names if name in second.source_names] or [None]  # type: ignore[attr-defined]
        flat = [
            np.array(
                [one.entry(node, name if isinstance(one, Network) else None) for name in names]
            )
            for one in (first, second)
        ]
        shape = (len(names),) if source is None and shared else ()
    index = [
        {entry: i for i, entry in enumerate(side.batch.engine.entries.tolist())} for side in sides
    ]
    both = np.flatnonzero([a in index[0] and b in index[1] for a, b in zip(*flat, strict=True)])
    entries = [
        np.array([own[entry] for entry in places[both]], int)
        for own, places in zip(index, flat, strict=True)
    ]
    return [first.entry_labels(entry) for entry in flat[0].tolist()], [*entries, both], shape


def _labels(system: System) -> list[dict[str, object]]:
    return list(map(system.entry_labels, range(int(np.prod(system.metric_shape)))))


def _at_monitor(system: System | Scheduled, labels: list[dict[str, object]]) -> list[int]:
    """Which of the labels the verdict is about."""
    places = [label.get("place", label.get("node")) for label in labels]
    monitor = system.monitor(None) if isinstance(system, Network) else places[-1]
    return [i for i, place in enumerate(places) if place == monitor or monitor not in places]
