"""``simulate``: estimates of a system's steady-state metrics from many sample paths."""

import functools
from typing import cast

from aoi_jax._jax.derivatives import with_derivative, without_derivative
from aoi_jax._jax.float64 import sealed
from aoi_jax._jax.tracing import is_traced
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.runner import Progress, span
from aoi_jax.gradients import jax_rule
from aoi_jax.model import checks
from aoi_jax.model.arguments import Device, Key, Number, Penalty, Values
from aoi_jax.model.system import System, checked
from aoi_jax.shs.model import Model
from aoi_jax.shs.protocols import as_protocol
from aoi_jax.simulation import report, tails
from aoi_jax.simulation.batch import Estimates
from aoi_jax.simulation.options import (
    DEFAULT_MAX_PATHS,
    SECOND_ORDER,
    Options,
    check_host_options,
)
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.result import Simulation, from_estimates
from aoi_jax.simulation.simulator import Simulator, numbers_of

_PILOTS_SHARE = 0.05  # of the progress
_NO_SETTING = (
    "Simulated metrics have derivatives by the numbers of the system only. Keep thresholds and "
    "warmup constant (jax.lax.stop_gradient), or use aoi_jax.exact or aoi_jax.shs."
)


def simulate(
    line: System | Model,
    key: Key = 0,
    *,
    paths: int | None = None,
    updates: int | None = None,
    warmup: Number | None = None,
    thresholds: Values | None = None,
    quantiles: Values | None = None,
    variance: bool = False,
    versions: bool = False,
    penalty: Penalty | None = None,
    controls: bool = True,
    rtol: float | None = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    engine: str = "auto",
    room: int | None = None,
    device: Device | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Estimate the steady-state metrics at every node of a line, or every place of a network.

    It works under ``jit`` and ``vmap``, where a failure gives NaN and a ``status``. The means
    have derivatives by every number in the system's ``params``.

    Args:
        line: The line, the network or the protocol; or an ``shs.Model``, to check its table.
        key: A JAX key or an int seed.
        paths: Independent sample paths; 1024 by default. With ``rtol``, the number to start with.
        updates: The window of each path is ``updates`` over the sources' total rate, or over
            the median rate of a protocol's clocks. By default
            it is the longer of 10,000 updates and four warm-ups, and less on a large network.
        warmup: The time to discard first. By default it is chosen from the system.
        thresholds: Ages whose chance of being exceeded is wanted.
        quantiles: Levels between 0 and 1 at which the quantiles of the age are wanted.
        variance: Whether to estimate the variance of the age.
        versions: Whether to estimate the version age.
        penalty: A cost as a JAX function of the age, whose time average is wanted.
        controls: Whether to cut the variance with control variates, which takes 32 paths or more.
        rtol: Add paths until the 95% interval of each default metric, everywhere, reaches no
            further from its mean than this fraction of it.
        max_paths: The cap on those paths.
        engine: ``"events"`` runs even a line on the event engine, as a check.
        room: The updates that a queue or pure delay of a network can hold at first. It grows when
            it must, except under a trace.
        device: ``"cpu"``, ``"gpu"`` or JAX devices. By default, all devices that JAX sees.
        progress: Called now and then with the fraction done.

    Raises:
        ValueError: For bad input, and for a system without a finite steady state.

    >>> from aoi_jax import Line
    >>> run = simulate(Line(1.0, [1.0, 0.5, 0.25]), key=0)
    >>> run.age.mean.round(1)
    array([2., 4., 8.])
    """
    # Check.
    system = checked(as_protocol(line) if isinstance(line, Model) else line)
    options = Options.of(
        paths,
        updates,
        variance=variance,
        rtol=rtol,
        max_paths=max_paths,
        device=device,
        controls=controls,
        versions=versions,
        quantiles=quantiles,
        penalty=penalty,
    )
    simulator = Simulator.of(system, options, engine, room)
    numbers = numbers_of(system, *without_derivative((thresholds, warmup), _NO_SETTING), key)
    traced = tuple(system.traced)
    check_host_options(numbers, rtol, device)

    if progress and not is_traced(numbers):
        progress(0.0)

    # Plan. A concrete system is planned at once, so that its faults raise even if the key is
    # traced.
    def planned(simulator: Simulator) -> Plan | None:
        keyless = numbers._replace(key=None)
        make = functools.partial(simulator.plan, progress=span(progress, 0, _PILOTS_SHARE))
        return None if is_traced(keyless) else sealed(make, keyless, refusal=SECOND_ORDER)

    simulator, plan = simulator.with_room(planned, lambda plan: plan and plan.status)
    if plan is not None:
        account = report.Report(system, simulator.engine, numbers, plan)
        account.require(plan.status[0])
        checks.warn(account.plan_cautions(), depth=1)

    # Run.
    def run(simulator: Simulator) -> Estimates:
        def value(numbers: Numbers) -> Estimates:
            return simulator.batch(numbers, plan).run(span(progress, _PILOTS_SHARE, 1))

        forward = functools.partial(jax_rule.forward, simulator, traced)
        reverse = functools.partial(jax_rule.reverse, simulator, traced)
        in_float64 = functools.partial(sealed, value, refusal=SECOND_ORDER)
        return cast(Estimates, with_derivative(in_float64, forward, reverse, numbers))

    simulator, estimates = simulator.with_room(run, lambda estimates: estimates.status)

    # Summarise.
    if not is_traced(numbers):
        account.require(estimates.status[0])
        checks.warn(account.run_cautions(options, estimates), depth=1)
        estimates = tails.checked(account, simulator, estimates)
    return from_estimates(system, simulator, numbers, estimates)
