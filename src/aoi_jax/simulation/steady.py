"""``simulate``: estimates of a system's steady-state metrics from many sample paths."""

from typing import Any

from aoi_jax import waiting
from aoi_jax.arguments import Device, Key, Number, Penalty, Values
from aoi_jax.shs.model import Model
from aoi_jax.simulation.gradients.jax_rule import Differentiable
from aoi_jax.simulation.job import prepare, simulable
from aoi_jax.simulation.options import DEFAULT_MAX_PATHS, Options
from aoi_jax.simulation.result import Simulation
from aoi_jax.systems.accept import Described


def simulate(
    line: Described | Model,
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
    progress: waiting.Shown = None,
    **metrics: Any,
) -> Simulation:
    """Estimate the steady-state metrics at every node of a line, or every place of a network.

    It works under ``jit`` and ``vmap``, where a failure gives NaN and a ``status``. The means
    have derivatives by every number in the system's ``params``.

    Args:
        line: The line, the network or the protocol; a slotted channel with its policy, as a pair;
            or an ``shs.Model``, to check its table.
        key: A JAX key or an int seed.
        paths: Independent sample paths; 1024 by default, and down to 128 on a costly system.
            With ``rtol``, the number to start with.
        updates: The window of each path is ``updates`` over the sources' total rate, or over
            the median rate of a protocol's clocks; on a channel, it counts slots. By default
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
        progress: Called now and then with the fraction done. By default a long call says so, and
            shows a bar on a screen; False stops both.
        metrics: The option of any other metric that ``simulation/metrics`` lists.

    Raises:
        ValueError: For bad input, and for a system without a finite steady state.

    >>> from aoi_jax import Line
    >>> run = simulate(Line(1.0, [1.0, 0.5, 0.25]), key=0)
    >>> run.age.mean.round(1)
    array([2., 4., 8.])
    """
    system = simulable(line)
    options = Options.of(
        paths,
        updates,
        warmup=warmup,
        thresholds=thresholds,
        quantiles=quantiles,
        variance=variance,
        versions=versions,
        penalty=penalty,
        controls=controls,
        rtol=rtol,
        max_paths=max_paths,
        engine=engine,
        room=room,
        device=device,
        **metrics,
    )
    job = prepare([system], options, key)
    task = Differentiable(system.traced_places)
    with waiting.shown(progress, "simulating") as report:
        if paths is None and rtol is None:
            job = job.planned(task, report).affordable()
        return Simulation.of(job.run(task, progress=report))
