"""``sensitivity``: how a simulated metric responds to each rate, with error bars."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax.tracing import Array, is_single, is_traced, tree_map, xp
from aoi_jax.arguments import Device, Key, Name, Number, Penalty
from aoi_jax.estimate import Estimate
from aoi_jax.exact.front import differentiator, solved
from aoi_jax.shs.model import Model
from aoi_jax.simulation.gradients import differences, named
from aoi_jax.simulation.gradients.choice import ESTIMATORS
from aoi_jax.simulation.job import prepare, simulable
from aoi_jax.simulation.metrics import METRICS
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.result import STATIC, caption
from aoi_jax.status import Status
from aoi_jax.systems.accept import Described
from aoi_jax.systems.system import System
from aoi_jax.tables import Table, Tabular


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity(Tabular):
    """The result of ``sensitivity``. A derivative has the metric's unit over that of a rate.

    Attributes:
        service_rates: The derivative by each service rate.
        arrival_rate: The derivative by the arrival rate; on a network, by each. ``arrival_rates``
            always has one entry a source.
        value: The metric itself.
        threshold: The age of a violation, or None.
        line: The line or the network; ``system`` and ``network`` name it too.
        updates: The window of each path, as in a ``Simulation``; likewise the next four.
        warmup: The time discarded before it.
        status: A ``Status``.
        paths: The paths asked for. Scores cut them into many more, shorter ones.
        devices: The names of the devices used.
        metric: The name of the metric.
        node: The index of the node at whose output it is measured; on a network, the flat index
            of the place and source.

    >>> from aoi_jax import Line
    >>> slopes = sensitivity(Line(1.0, [1.0, 0.5]), paths=2048, updates=2000)
    >>> slopes.elasticity.round(2)
    array([-0.25, -0.25, -0.5 ])
    """

    service_rates: Estimate
    arrival_rate: Estimate
    value: Estimate
    threshold: Array | None
    line: System
    updates: Array | int
    warmup: Array
    status: Status | Array
    _gated: Array
    paths: int = dataclasses.field(metadata=STATIC)
    devices: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    metric: str = dataclasses.field(metadata=STATIC)
    node: int = dataclasses.field(metadata=STATIC)
    _others: tuple[str, ...] = dataclasses.field(default=("differences",), metadata=STATIC)
    _by: dict[str, Estimate] | None = None
    _names: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)

    @property
    def by(self) -> dict[str, Estimate]:
        """The derivative by each name that was asked for; by default, by each rate."""
        if self._by is not None:
            return {name: self._by[name] for name in self._names}
        return {name: self.rates[..., i] for i, name in enumerate(self.system.rate_names)}

    @property
    def system(self) -> System:
        """The line or the network."""
        system: System = self.line
        return system

    network = system

    @property
    def estimator(self) -> str:
        """``"gated ticks"``, ``"scores"``, ``"coupled differences"``, a mix, or ``"exact"``."""
        used = (("gated",) if gate else self._others for gate in np.unique(self._gated))
        return " and ".join(ESTIMATORS.get(name, name) for names in used for name in names)

    @property
    def arrival_rates(self) -> Estimate:
        """The derivative by each source's rate."""
        if isinstance(self.line.arrival_index, slice):
            return self.arrival_rate
        return tree_map(lambda a: a[..., None], self.arrival_rate)

    @property
    def rates(self) -> Estimate:
        """The derivatives by the arrival rates and then by the service rates, in one array."""
        return tree_map(
            lambda *parts: xp.concatenate(parts, -1), self.arrival_rates, self.service_rates
        )

    @property
    def elasticity(self) -> Array:
        """The percent change of the metric for one percent more of each of ``rates``."""
        rates = xp.where(self.system.has_clock, self.system.rates, 0)
        with np.errstate(all="ignore"):
            return self.rates.mean * rates / self.value.mean

    def to_table(self) -> Table | None:
        if not is_single(self.value.mean):
            return None
        system = self.system
        name = self.metric.replace("_", " ")
        where = f" at {system.entry_name(self.node)}" if METRICS[self.metric].per_entry else ""
        how = f"derivatives by {self.estimator}" if self.paths else "exact derivatives"
        title = f"{name}{where}: {self.value}; {how}"
        below = caption(self) if self.paths else ""
        if self._by is not None:
            slopes = tree_map(lambda *parts: np.stack(parts), *self.by.values())
            values = np.array([system.params[name] for name in self._names], float)
            table = Table.labelled(({"name": name} for name in self._names), below, title)
            table.add("value", "value", values, ".6g").add("derivative", "derivative", slopes)
            with np.errstate(all="ignore"):
                return table.add(
                    "elasticity", "elasticity", slopes.mean * values / self.value.mean, ".3g"
                )
        hops = ({"hop": system.clock_name(i)} for i in range(len(system.rates)))
        table = Table.labelled(hops, below, title).add("rate", "rate", system.rates, ".6g")
        table.add("derivative", "derivative", self.rates)
        return table.add("elasticity", "elasticity", self.elasticity, ".3g")


def sensitivity(
    line: Described | Model,
    key: Key = 0,
    *,
    by: Iterable[str] | str | None = None,
    metric: str | None = None,
    threshold: Number | None = None,
    quantile: float | None = None,
    penalty: Penalty | None = None,
    node: Name | None = -1,
    source: Name | None = None,
    paths: int | None = None,
    updates: int | None = None,
    warmup: Number | None = None,
    estimator: str = "auto",
    step: float = differences.DEFAULT_STEP,
    controls: bool = True,
    room: int | None = None,
    device: Device | None = None,
    progress: waiting.Shown = None,
) -> Sensitivity:
    """Estimate the derivatives of one metric by every rate, or by any named numbers.

    With the same key and sizes, they are the numbers that ``jax.grad`` of ``simulate`` gives.

    Args:
        line: Any system that ``simulate`` takes.
        key: A JAX key or an int seed.
        by: Names from the system's ``params``. By default its rates; on a protocol or a
            channel, all of them.
        metric: ``age``, ``peak_age``, ``throughput``, ``delay``, ``age_variance``,
            ``version_age``, ``violation``, ``quantile`` or ``penalty``. By default it is the age;
            or a channel's ``cost``, unless a source is named.
        threshold: The age of ``metric="violation"``.
        quantile: A level between 0 and 1. The metric is then that quantile of the age.
        penalty: A JAX function of the age. The metric is then its time average.
        node: The index of a line's node, or the name of a network's place. By default the monitor:
            the last node, or the one place that no link leaves, or else the last place.
        source: The name of the source, on a network that has several; on a channel, its index.
        paths: As in ``simulate``, and likewise the next two.
        updates: The window of each path.
        warmup: The time to discard first.
        estimator: ``gated``, ``scores``, ``differences``, or ``auto`` for the best of those for
            each rate. ``exact`` simulates nothing, and differentiates the exact answer.
        step: The relative step of coupled differences, 0.0001 to 0.08. It shrinks where it must.
        controls: Whether to cut the variance with control variates, where the estimator has any.
        room: As in ``simulate``.
        device: ``"cpu"``, ``"gpu"`` or JAX devices.
        progress: As in ``simulate``.

    Raises:
        ValueError: For bad input, a system without a steady state, or an estimator that cannot
            serve it.

    >>> from aoi_jax import Line
    >>> slopes = sensitivity(Line(1.0, [1.0, 0.5]), paths=2048, updates=2000)
    >>> slopes.service_rates.mean.round(1), slopes.estimator
    (array([-1., -4.]), 'gated ticks')
    """
    system = simulable(line)
    metric = metric or ("age" if source is not None else None)
    metric, asked = named.one_metric(system, metric, threshold, quantile, penalty)
    flat = system.entry(node, source) if METRICS[metric].per_entry else 0
    step = checks.fraction("step", step, "0.05")
    checks.require("step", step, lambda s: (s >= 1e-4) & (s <= 0.08), "from 0.0001 to 0.08")
    options = Options.of(
        paths, updates, warmup=warmup, controls=controls, room=room, device=device, **asked
    )
    estimator = checks.choice("estimator", estimator, ("auto", *ESTIMATORS, "exact"))
    goal = named.Goal(metric, np.array([flat]), np.ones(1))
    if estimator == "exact":
        return _exactly(system, goal, options, by)
    job = prepare([system], options, key)
    names = _checked_names(system, by, functools.partial(named.has_room, job))
    task, along = named.derivatives(job, goal, names, estimator, step)
    with waiting.shown(progress, "differentiating") as report:
        if paths is None:
            job = job.planned(task, report).affordable(task.runs(len(along)), updates is None)
            task, along = named.derivatives(job, goal, names, estimator, step)
        outcome = job.run(task, along, progress=report)

    gated = outcome.findings.gated
    if estimator == "gated" and not is_traced(gated) and not gated:
        raise ValueError(
            "the rates are too far apart for gated ticks. Use estimator='differences'."
        )
    entries = task.target.entries
    dof = task.choice.groups(entries) - 1
    value, error = (part[metric][0, entries[0]].reshape(())[()] for part in outcome.estimates[:2])
    mean, stderr = task.read(outcome)
    gradient = Estimate(mean, xp.where(error == np.inf, np.inf, stderr), dof)
    estimators = task.choice.names
    if len(along) and "differences" not in estimators:
        estimators += ("differences",)
    about: dict[str, Any] = outcome.about() | {"paths": job.options.paths}
    del about["rtol_reached"]
    return Sensitivity(
        service_rates=gradient[system.source_count : len(system.rates)],
        arrival_rate=gradient[system.arrival_index],
        value=Estimate(value, error, dof),
        threshold=None if threshold is None else outcome.numbers.thresholds[0, 0],
        line=system,
        _gated=gated & bool(task.choice.differenced.size),
        _others=estimators,
        _by=None if names is None else {name: gradient[task.position[name]] for name in names},
        _names=tuple(names or ()),
        metric=metric,
        node=flat,
        **about,
    )


def _exactly(system: System, goal: named.Goal, options: Options, by: Any) -> Sensitivity:
    checks.require_concrete(
        (system, options.thresholds),
        "estimator='exact' takes a concrete system. Under a trace, use jax.grad of aoi_jax.exact.",
    )

    def is_inside(name: str) -> bool:
        low, high = system.range_of(name)
        return bool(low < system.params[name] < high)

    names = _checked_names(system, by, is_inside)
    varied = names or np.array(system.rate_names)[system.has_clock].tolist()
    start = np.array([system.params[name] for name in varied], float)
    thresholds = np.asarray(options.thresholds)
    query = options.for_system(system).metric(goal.metric).exact_query(thresholds)
    solved(system, *query, int(goal.entries[0]))  # it raises the reason, if there is no answer

    def system_at(values: Array) -> System:
        return system.with_params(dict(zip(varied, values, strict=True)))

    evaluate = differentiator(system_at, start, *query, *goal[1:], quick=False)
    if evaluate is None:
        raise ValueError(
            f"the exact {goal.metric} has no derivative by these. Leave estimator out."
        )
    value, slopes = evaluate(start)
    found = dict(zip(varied, slopes, strict=True))
    rates = np.array([found.get(name, np.nan if names else 0) for name in system.rate_names])
    gradient = Estimate(rates, 0 * np.abs(rates), 1)
    return Sensitivity(
        service_rates=gradient[system.source_count :],
        arrival_rate=gradient[system.arrival_index],
        value=Estimate(np.float64(value), np.float64(0), 1),
        threshold=thresholds[0] if thresholds.size else None,
        line=system,
        updates=0,
        warmup=np.zeros(()),
        status=Status.OK,
        _gated=np.array(False),
        paths=0,
        devices=(),
        metric=goal.metric,
        node=int(goal.entries[0]),
        _others=("exact",),
        _by={name: Estimate(found[name], np.float64(0), 1) for name in names} if names else None,
        _names=tuple(names or ()),
    )


def _checked_names(
    system: System, by: Iterable[str] | str | None, can_move: Callable[[str], bool]
) -> list[str] | None:
    """The names to differentiate by, or None for every rate."""
    if by is None and system.rates_are_params:
        return None
    known = system.params
    if by is None:
        by = [name for name in known if system.places_of(name) and can_move(name)]
    names = list(dict.fromkeys([by] if isinstance(by, str) else by))
    if (name := checks.first(name for name in names if name not in known)) is not None:
        raise checks.unknown("parameter", name, list(known))
    if not names:
        raise ValueError(
            "there is no number to differentiate by. Name some of the system's params."
        )
    return names
