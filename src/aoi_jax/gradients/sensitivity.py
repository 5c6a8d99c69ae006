"""``sensitivity``: how a simulated metric responds to each rate, with error bars."""

import dataclasses
from typing import Any

import jax
import numpy as np

from aoi_jax._jax import devices
from aoi_jax._jax.tracing import Array, is_traced, namespace
from aoi_jax.gradients import differences
from aoi_jax.gradients.question import Question
from aoi_jax.gradients.rule import Inputs
from aoi_jax.model import checks, text
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.line import Line, all_rates, checked
from aoi_jax.simulation import metrics, outcome, report, tails
from aoi_jax.simulation.batch import Numbers, Settings
from aoi_jax.simulation.runner import Progress
from aoi_jax.simulation.steady import caption, from_outcome
from aoi_jax.simulation.tandem.layout import Layout

ESTIMATORS = {"gated": "gated ticks", "differences": "coupled differences"}
_JUMP = (
    "the {} jumps within two steps of {}, where fixed clocks tie, so that derivative is given as "
    "NaN. Try a smaller step; exactly at a tie there is no derivative."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """The result of ``sensitivity``.

    Attributes:
        service_rates: The derivative by each service rate.
        arrival_rate: The derivative by the arrival rate.
        value: The metric itself.
        threshold: The age of a violation, or None.
        line: The line.
        updates, warmup, status, paths, devices: As in a ``Simulation``.
        metric: The name of the metric.
        node: The index of the node at whose output it is measured.
    """

    service_rates: Estimate
    arrival_rate: Estimate
    value: Estimate
    threshold: Array | None
    line: Line
    updates: Array
    warmup: Array
    status: Array
    _gated: Array
    paths: int = dataclasses.field(metadata={"static": True})
    devices: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    metric: str = dataclasses.field(metadata={"static": True})
    node: int = dataclasses.field(metadata={"static": True})

    @property
    def estimator(self) -> str:
        """``"gated ticks"`` or ``"coupled differences"``. Read it outside a trace."""
        used = {ESTIMATORS["gated" if one else "differences"] for one in np.ravel(self._gated)}
        return " and ".join(sorted(used))

    @property
    def rates(self) -> Estimate:
        """The derivatives by the arrival rate and then by each service rate, in one array."""
        xp = namespace(self)
        return jax.tree.map(
            lambda first, rest: xp.concatenate([first[..., None], rest], axis=-1),
            self.arrival_rate,
            self.service_rates,
        )

    @property
    def elasticity(self) -> Array:
        """The percent change of the metric for one percent more of each of ``rates``."""
        with np.errstate(all="ignore"):
            return self.rates.mean * all_rates(self.line) / self.value.mean

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.value.mean):
            return repr(self)
        rates, slopes, elasticity = all_rates(self.line), self.rates, self.elasticity
        table = text.table(
            ["hop", "rate", "derivative", "elasticity"],
            len(rates),
            lambda i: [hop_name(i), f"{rates[i]:.6g}", str(slopes[i]), f"{elasticity[i]:.3g}"],
        )
        return f"{headline(self)}\n{table}\n{caption(self)}"


def sensitivity(
    line: Line,
    key: Any = 0,
    *,
    metric: str = "age",
    threshold: Any = None,
    node: int = -1,
    paths: int | None = None,
    updates: int | None = None,
    warmup: Any = None,
    estimator: str = "auto",
    step: float = differences.DEFAULT_STEP,
    device: Any = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """Estimate the derivatives of one metric by every rate.

    With the same key and sizes, they are the numbers that ``jax.grad`` of ``simulate`` gives.

    Args:
        line, key, paths, updates, warmup, device, progress: As in ``simulate``.
        metric: ``age``, ``peak_age``, ``throughput``, ``delay``, ``age_variance`` or ``violation``.
        threshold: The age of ``metric="violation"``.
        node: The index of the node to measure at; the monitor by default.
        estimator: ``gated``, ``differences``, or ``auto`` for gated ticks where they apply.
        step: The relative step of coupled differences, 0.0001 to 0.08. It shrinks near overload.

    >>> slopes = sensitivity(Line(1.0, [1.0, 0.5]), paths=2048, updates=2000)
    >>> slopes.service_rates.mean.round(1), slopes.estimator
    (array([-1., -4.]), 'gated ticks')
    """
    line = checked(line)
    metric, thresholds = checked_metric(metric, threshold)
    node = checks.node_index(node, line.nodes)
    step = checks.fraction("step", step, "0.05")
    checks.require("step", step, lambda s: (s >= 1e-4) & (s <= 0.08), "from 0.0001 to 0.08")
    estimator = checks.choice("estimator", estimator, ("auto", *ESTIMATORS))
    settings = Settings.of(paths, updates, metric == "age_variance", device=device)
    numbers = Numbers.of(line, thresholds, warmup)
    layout = Layout.of(line, coupled=True)
    tails.require_means(layout, settings.variance)
    if estimator == "gated" and not (layout.papers and metric == "age"):
        raise ValueError(
            "gated ticks cover only the mean age of the paper's line. Use estimator='differences'."
        )
    groups = outcome.groups_for(layout, numbers, settings, settings.paths)
    question = Question(layout, settings, metric, node, estimator != "differences", step)
    inputs = Inputs(numbers, checks.seed_words(key))
    plan, values, gate, slopes = question.answer(inputs, progress)
    if not is_traced(inputs):
        report.announce(report.failure(numbers, plan, values.status[0]), [], depth=1)
        if estimator == "gated" and not gate:
            raise ValueError(
                "the rates are too far apart for gated ticks. Use estimator='differences'."
            )
        cautions = report.plan_cautions(numbers, plan)
        cautions += report.run_cautions(layout, settings, values, step=step)
        for index in np.flatnonzero(np.isnan(slopes.mean))[:1]:
            cautions.append(_JUMP.format(metric, f"the rate of {hop_name(int(index))}"))
        report.announce(None, cautions, depth=1)

    base = from_outcome(line, layout, numbers, settings, values)
    gradient = Estimate(*slopes, groups - 1)
    return Sensitivity(
        service_rates=gradient[1:],
        arrival_rate=gradient[0],
        value=getattr(base, metric)[question.entry],
        threshold=None if thresholds is None else thresholds[0],
        line=line,
        updates=base.updates,
        warmup=base.warmup,
        status=base.status,
        _gated=gate,
        paths=settings.paths,
        devices=() if is_traced(inputs) else devices.names(settings.devices),
        metric=metric,
        node=node,
    )


def checked_metric(
    metric: Any, threshold: Any, choices: Any = metrics.DIMENSION
) -> tuple[str, Any]:
    """The name of a metric, and the list of thresholds that it needs."""
    name = checks.choice("metric", metric, choices)
    if name == "violation" and threshold is None:
        raise ValueError("metric 'violation' needs a threshold: the age that must not be exceeded.")
    if name != "violation" and threshold is not None:
        raise ValueError(f"threshold has no meaning for {name!r}. Use metric='violation'.")
    if threshold is None:
        return name, None
    threshold = checks.scalar("threshold", threshold)
    checks.require("threshold", threshold, checks.is_time, "finite and at least 0")
    return name, threshold[None]


def hop_name(position: int) -> str:
    """What to call the owner of the rate at a position of ``all_rates``."""
    return f"node {position}" if position else "source"


def headline(slopes: Sensitivity) -> str:
    """The metric of a concrete result, and its estimator."""
    name = slopes.metric.replace("_", " ")
    return f"{name} at node {slopes.node + 1}: {slopes.value}; derivatives by {slopes.estimator}"
