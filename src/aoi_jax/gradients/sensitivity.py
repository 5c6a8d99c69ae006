"""``sensitivity``: how a simulated metric responds to each rate, with error bars."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, is_single, is_traced, tree_map, xp
from aoi_jax.engines.runner import Progress
from aoi_jax.gradients import differences
from aoi_jax.gradients.choice import ESTIMATORS
from aoi_jax.gradients.named import Goal, differentiate
from aoi_jax.model import checks
from aoi_jax.model.arguments import Device, Key, Name, Number, Penalty
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.line import Line
from aoi_jax.model.protocols.protocol import Protocol
from aoi_jax.model.status import Status
from aoi_jax.model.system import System, checked
from aoi_jax.model.tables import Table, Tabular
from aoi_jax.simulation import tails
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.report import Report
from aoi_jax.simulation.result import NAMES, STATIC, about, caption
from aoi_jax.simulation.simulator import Simulator, numbers_of

_JUMP = (
    "the {} jumps within two steps of {}, where fixed clocks tie, so that derivative is given as "
    "NaN. Try a smaller step; exactly at a tie there is no derivative."
)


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
        """``"gated ticks"``, ``"scores"``, ``"coupled differences"`` or a mix, outside a trace."""
        used = (("gated",) if gate else self._others for gate in np.unique(self._gated))
        return " and ".join(ESTIMATORS[name] for names in used for name in names)

    @property
    def arrival_rates(self) -> Estimate:
        """The derivative by each source's rate."""
        one = isinstance(self.line, Line)
        return tree_map(lambda a: a[..., None], self.arrival_rate) if one else self.arrival_rate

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
        system, name = self.system, self.metric.replace("_", " ")
        where = system.entry_name(self.node)
        title = f"{name} at {where}: {self.value}; derivatives by {self.estimator}"
        if self._by is not None:
            slopes = tree_map(lambda *parts: np.stack(parts), *self.by.values())
            values = np.array([system.params[name] for name in self._names], float)
            table = Table.labelled(({"name": name} for name in self._names), caption(self), title)
            table.add("value", "value", values, ".6g").add("derivative", "derivative", slopes)
            with np.errstate(all="ignore"):
                return table.add(
                    "elasticity", "elasticity", slopes.mean * values / self.value.mean, ".3g"
                )
        hops = ({"hop": system.clock_name(i)} for i in range(len(system.rates)))
        table = Table.labelled(hops, caption(self), title).add("rate", "rate", system.rates, ".6g")
        table.add("derivative", "derivative", self.rates)
        return table.add("elasticity", "elasticity", self.elasticity, ".3g")


def sensitivity(
    line: System,
    key: Key = 0,
    *,
    by: Iterable[str] | str | None = None,
    metric: str = "age",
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
    progress: Progress | None = None,
) -> Sensitivity:
    """Estimate the derivatives of one metric by every rate, or by any named numbers.

    With the same key and sizes, they are the numbers that ``jax.grad`` of ``simulate`` gives.

    Args:
        line: The line, the network or the protocol.
        key: A JAX key or an int seed.
        by: Names from the system's ``params``. By default its rates; on a protocol, all of them.
        metric: ``age``, ``peak_age``, ``throughput``, ``delay``, ``age_variance``,
            ``version_age``, ``violation``, ``quantile`` or ``penalty``.
        threshold: The age of ``metric="violation"``.
        quantile: A level between 0 and 1. The metric is then that quantile of the age.
        penalty: A JAX function of the age. The metric is then its time average.
        node: The index of a line's node, or the name of a network's place. By default the monitor:
            the last node, or the one place that no link leaves, or else the last place.
        source: The name of the source, on a network that has several.
        paths: As in ``simulate``, and likewise the next two.
        updates: The window of each path.
        warmup: The time to discard first.
        estimator: ``gated``, ``scores``, ``differences``, or ``auto`` for the best for each rate.
        step: The relative step of coupled differences, 0.0001 to 0.08. It shrinks where it must.
        controls: Whether to cut the variance with control variates, where the estimator has any.
        room: As in ``simulate``.
        device: ``"cpu"``, ``"gpu"`` or JAX devices.
        progress: Called now and then with the fraction done.

    Raises:
        ValueError: For bad input, a system without a steady state, or an estimator that cannot
            serve it.

    >>> slopes = sensitivity(Line(1.0, [1.0, 0.5]), paths=2048, updates=2000)
    >>> slopes.service_rates.mean.round(1), slopes.estimator
    (array([-1., -4.]), 'gated ticks')
    """
    system = checked(line)
    metric, thresholds, extras = checked_metric(metric, threshold, quantile, penalty)
    flat = system.entry(node, source)
    step = checks.fraction("step", step, "0.05")
    checks.require("step", step, lambda s: (s >= 1e-4) & (s <= 0.08), "from 0.0001 to 0.08")
    options = Options.of(paths, updates, device=device, controls=controls, **extras)
    simulator = Simulator.of(system, options, room=room)
    numbers, names = numbers_of(system, thresholds, warmup, key), _checked_names(system, by)
    goal = Goal(metric, np.array([flat]), np.ones(1))
    found = differentiate(system, simulator, numbers, goal, names, estimator, step, progress)
    choice, entries, (slopes, plan, values, gate) = found.choice, found.target.entries, found.answer
    assert values is not None

    if not is_traced(numbers):
        account = Report(system, found.simulator.engine, numbers, plan)
        account.require(values.status[0])
        if estimator.strip().lower() == "gated" and not gate:
            raise ValueError(
                "the rates are too far apart for gated ticks. Use estimator='differences'."
            )
        values = values._replace(starts=np.maximum(values.starts, slopes.starts.max()))
        stepped = choice.differenced.size or len(found.mean) > len(system.rates)
        cautions = account.plan_cautions() + account.run_cautions(
            options, values, step if stepped else None
        )
        labels = {index: name for name, index in found.position.items()}
        for index in np.flatnonzero(np.isnan(slopes.mean)).tolist()[:1]:
            cautions.append(
                _JUMP.format(metric, labels.get(index) or f"the rate of {system.clock_name(index)}")
            )
        checks.warn(cautions, depth=1)
        values = tails.checked(account, found.simulator, values)

    dof, senders = choice.groups(numbers, entries) - 1, system.source_count
    value, error = (part[metric][0, entries[0]].reshape(())[()] for part in values[:2])
    gradient = Estimate(found.mean, xp.where(error == np.inf, np.inf, found.stderr), dof)
    made = about(options, values._replace(updates=plan.window))
    others = len(found.mean) > len(system.rates) and "differences" not in choice.names
    return Sensitivity(
        service_rates=gradient[senders : len(system.rates)],
        arrival_rate=gradient[0 if isinstance(system, Line) else slice(senders)],
        value=Estimate(value, error, dof),
        threshold=None if thresholds is None else thresholds[0],
        line=system,
        _gated=gate & bool(choice.differenced.size),
        _others=choice.names + ("differences",) * others,
        _by=None if names is None else {name: gradient[found.position[name]] for name in names},
        _names=tuple(names or ()),
        metric=metric,
        node=flat,
        paths=options.paths,
        **{name: made[name] for name in ("updates", "warmup", "status", "devices")},
    )


def _checked_names(system: System, by: Iterable[str] | str | None) -> list[str] | None:
    if by is None and not isinstance(system, Protocol):
        return None
    known = system.params
    if by is None:  # all that have room to move
        ends = {
            name for name, value in known.items() if not is_traced(value) and value in (0, np.inf)
        }
        by = [name for name in known if name not in ends and system.places_of(name)]
    names = list(dict.fromkeys([by] if isinstance(by, str) else by))
    for name in (name for name in names if name not in known):
        raise checks.unknown("parameter", name, list(known))
    if not names:
        raise ValueError(
            "there is no number to differentiate by. Name some of the system's params."
        )
    return names


def checked_metric(
    metric: str,
    threshold: Number | None,
    quantile: float | None,
    penalty: Penalty | None,
    choices: Iterable[str] = NAMES,
) -> tuple[str, Array | None, dict[str, Any]]:
    """The name of a metric, the list of thresholds that it needs, and its options of a run."""
    name = checks.choice("metric", metric, choices)
    for own, given in (("quantile", quantile), ("penalty", penalty)):
        name = own if name == "age" and given is not None else name
        if (name == own) != (given is not None):
            raise ValueError(
                f"metric={own!r} and the argument {own} go together. Give both, or neither."
            )
    if name == "violation" and threshold is None:
        raise ValueError("metric 'violation' needs a threshold: the age that must not be exceeded.")
    if name != "violation" and threshold is not None:
        raise ValueError(f"threshold has no meaning for {name!r}. Use metric='violation'.")
    options = {
        "variance": name == "age_variance",
        "versions": name == "version_age",
        "quantiles": None if quantile is None else [checks.fraction("quantile", quantile, "0.99")],
        "penalty": penalty,
    }
    if threshold is None:
        return name, None, options
    age = checks.scalar("threshold", threshold)
    checks.require("threshold", age, checks.is_time, "finite and at least 0")
    return name, age[None], options
