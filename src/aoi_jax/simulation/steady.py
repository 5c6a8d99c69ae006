"""``simulate``: estimates of a line's metrics from many sample paths."""

import dataclasses
from typing import Any

import jax
import numpy as np

from aoi_jax._jax import devices
from aoi_jax._jax.derivatives import with_derivative, without_derivative
from aoi_jax._jax.float64 import sealed
from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.gradients.rule import ONLY_RATES, SECOND_ORDER, Inputs, Rule
from aoi_jax.model import checks, text
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.line import Line, checked
from aoi_jax.model.status import Status
from aoi_jax.simulation import metrics, outcome, report, tails
from aoi_jax.simulation.batch import DEFAULT_MAX_PATHS, Numbers, Settings, first_seed
from aoi_jax.simulation.plan import Plan, make_plan
from aoi_jax.simulation.runner import Progress
from aoi_jax.simulation.tandem.layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """The result of ``simulate``. Each metric has one entry a node; the last is the monitor's.

    Attributes:
        age: The age at the node's output, averaged over time.
        peak_age: The age just before a delivery, averaged over deliveries.
        throughput: Updates that leave the node per unit time.
        delay: Their mean time since generation.
        age_variance: The variance of the age over time, or None if it was not asked for.
        violation: P(age > threshold), of shape (nodes, thresholds), or None without thresholds.
        thresholds: The thresholds.
        line: The line.
        updates: The length of the window on each path, in mean interarrival times.
        warmup: The time discarded before it.
        status: A ``Status``; under a trace, its number.
        paths: The number of paths.
        rtol_reached: Whether ``rtol`` was met, or None if there was none.
        devices: The names of the devices used. Empty under a trace, where the caller chooses.
    """

    age: Estimate
    peak_age: Estimate
    throughput: Estimate
    delay: Estimate
    age_variance: Estimate | None
    violation: Estimate | None
    thresholds: Array
    line: Line
    updates: Array
    warmup: Array
    status: Array
    paths: int = dataclasses.field(metadata={"static": True})
    rtol_reached: bool | None = dataclasses.field(metadata={"static": True})
    devices: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.age.mean) != 1:
            return repr(self)
        shown = columns(self)
        table = text.table(
            ["node", *shown],
            self.line.nodes,
            lambda node: [str(node + 1), *(str(column[node]) for column in shown.values())],
        )
        return f"{table}\n{caption(self)}"


def simulate(
    line: Line,
    key: Any = 0,
    *,
    paths: int | None = None,
    updates: int | None = None,
    warmup: Any = None,
    thresholds: Any = None,
    variance: bool = False,
    rtol: float | None = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    device: Any = None,
    progress: Progress | None = None,
) -> Simulation:
    """Estimate the steady-state metrics at every node of a line.

    It works under ``jit`` and ``vmap``, where a failure gives NaN and a ``status``. The means
    have derivatives by the rates.

    Args:
        line: The line.
        key: A JAX key or an int seed.
        paths: Independent sample paths; 1024 by default. With ``rtol``, the number to start with.
        updates: The window of each path is ``updates / arrival_rate`` long. By default it is
            10,000 updates or four warm-ups, whichever is longer.
        warmup: The time to discard first. By default it is chosen from the line.
        thresholds: Ages whose chance of being exceeded is wanted.
        variance: Whether to estimate the variance of the age.
        rtol: Add paths until the 95% interval of each default metric, at every node, reaches no
            further from its mean than this fraction of it.
        max_paths: The cap on those paths.
        device: ``"cpu"``, ``"gpu"`` or JAX devices. By default, all devices that JAX sees.
        progress: Called now and then with the fraction done.

    Raises:
        ValueError: For bad input, and for a line without a finite steady state.

    >>> run = simulate(Line(1.0, [1.0, 0.5, 0.25]), key=0)
    >>> run.age.mean.round(1)
    array([2., 4., 8.])
    """
    line = checked(line)
    settings = Settings.of(paths, updates, variance, rtol, max_paths, device)
    numbers = Numbers.of(line, thresholds, warmup)
    constants = (without_derivative(field, ONLY_RATES) for field in numbers[1:])
    inputs = Inputs(Numbers(numbers.rates, *constants), checks.seed_words(key))
    traced = is_traced(inputs)
    if traced and (rtol is not None or device is not None):
        raise ValueError(
            "rtol and device cannot be used under jit, vmap or grad, where sizes are fixed and "
            "the caller places the work. Pass paths instead, or call simulate outside them."
        )
    layout = Layout.of(line)
    tails.require_means(layout, settings.variance)
    runner = settings.runner(layout, numbers)

    def planned(numbers: Numbers) -> Plan:
        return make_plan(layout, numbers, settings, runner)

    # A concrete line is planned at once, so that its faults are raised even if the key is traced.
    plan = None if is_traced(numbers) else sealed(planned, numbers, refusal=SECOND_ORDER)
    if plan is not None:
        error = report.failure(numbers, plan, plan.status[0])
        report.announce(error, report.plan_cautions(numbers, plan), depth=1)

    def run(inputs: Inputs) -> outcome.Outcome:
        chosen = planned(inputs.numbers) if plan is None else plan
        seed = first_seed(inputs.words)
        return outcome.run(layout, inputs.numbers, settings, runner, chosen, seed, progress)

    rule = Rule(Layout.of(line, coupled=True), settings)
    result = with_derivative(
        lambda inputs: sealed(run, inputs, refusal=SECOND_ORDER), rule.forward, rule.reverse, inputs
    )
    if plan is not None and not traced:
        error = report.failure(numbers, plan, result.status[0])
        report.announce(error, report.run_cautions(layout, settings, result), depth=1)
    return from_outcome(line, layout, numbers, settings, result)


def from_outcome(
    line: Line,
    layout: Layout,
    numbers: Numbers,
    settings: Settings,
    result: outcome.Outcome,
    row: int = 0,
) -> Simulation:
    """One row of a batch, as users see it."""
    traced = is_traced(result)
    paths = settings.paths if traced else int(result.paths[row])
    dof = outcome.groups_for(layout, numbers, settings, paths) - 1
    estimates: dict[str, Any] = dict.fromkeys(metrics.DIMENSION) | {
        name: Estimate(mean[row], result.stderrs[name][row], dof)
        for name, mean in result.means.items()
    }
    updates, status = result.updates[row], result.status[row]
    if not traced:
        updates, status = int(updates) if np.isfinite(updates) else 0, Status(int(status))
    rtol = settings.rtol
    return Simulation(
        **estimates,
        thresholds=numbers.thresholds[row],
        line=line,
        updates=updates,
        warmup=result.warmup[row],
        status=status,
        paths=paths,
        rtol_reached=None if rtol is None else bool(result.precision[row] <= rtol),
        devices=() if traced else devices.names(settings.devices),
    )


def columns(run: Simulation) -> dict[str, Estimate]:
    """The estimates of a concrete run by their headings, each with one entry a node."""
    shown = {name.replace("_", " "): getattr(run, name) for name in metrics.DEFAULT}
    if run.age_variance is not None:
        shown["age variance"] = run.age_variance
    if run.violation is not None:
        for index, threshold in enumerate(run.thresholds):
            shown[f"P(age > {threshold:.10g})"] = run.violation[:, index]
    return shown


def caption(run: Any) -> str:
    """How a concrete run was made."""
    where = f", on {', '.join(run.devices)}" if run.devices else ""
    return (
        f"mean ± standard error; {run.paths:,} paths of {int(run.updates):,} updates "
        f"after a warm-up of {run.warmup:.4g}{where}"
    )
