"""``aoi-jax plot``."""

from pathlib import Path
from typing import Any

import click

from aoi_jax.cli import options, output, runtime

_KINDS = (
    "sawtooth",
    "running-average",
    "age-by-node",
    "age-distribution",
    "sensitivity",
    "network",
)


@click.command("plot", cls=runtime.Command)
@click.argument("kind", type=click.Choice(_KINDS, case_sensitive=False), metavar="KIND")
@options.line
@click.option(
    "--output", "-o", "path", required=True, metavar="FILE", help="A .png, .pdf or .svg file."
)
@options.sizes
@options.thresholds
@options.node
@options.source
def command(kind: str, path: str, thresholds: Any, **flags: Any) -> None:
    """Draw a figure of a line or a network.

    KIND is sawtooth, running-average, age-by-node, age-distribution, sensitivity or network. The
    second needs a line. measure and schedule draw their own figures with --plot.

    \b
    Example:
      aoi-jax plot sawtooth --arrival-rate 1 --service-rates 1,0.5,0.25 --output age.png
    """
    import numpy as np

    import aoi_jax as aoi

    plots, ax = canvas(path, "--output")
    system: Any = options.take_system(flags)
    seed = options.take_seed(flags)
    node = options.take_node(flags, system, None)
    source = flags.pop("source")
    if thresholds and kind != "age-distribution":
        raise ValueError("--thresholds is only for age-distribution. Leave it out.")
    sizes = {name: value for name, value in flags.items() if value is not None}
    if kind in _KINDS[:2] and "device" in sizes:
        raise ValueError(f"--device has no meaning for {kind}. Leave it out.")
    if kind == "running-average" and not isinstance(system, aoi.Line):
        raise ValueError(f"{kind} follows single paths of a line. For a network, draw sawtooth.")
    where = {"node": -1 if node is None else node, "source": source}
    with runtime.progress_bar("simulating") as progress:
        if kind == "sawtooth":
            plots.sawtooth(
                aoi.sample_paths(system, seed, **{"updates": 50} | sizes),
                ax,
                nodes=node,
                source=source,
            )
        elif kind == "running-average":
            plots.running_average(
                aoi.sample_paths(system, seed, **{"paths": 10} | sizes), ax, nodes=node, line=system
            )
        elif kind == "sensitivity":
            plots.sensitivity(
                aoi.sensitivity(system, seed, progress=progress, **where, **sizes), ax
            )
        elif kind == "age-by-node":
            plots.age_by_node(aoi.simulate(system, seed, progress=progress, **sizes), ax)
        elif kind == "network":
            plots.network(aoi.simulate(system, seed, progress=progress, **sizes), ax, source=source)
        else:
            entry = system.entry(**where)
            thresholds = thresholds or aoi.simulate(system, seed, **sizes).age.mean.ravel()[
                entry
            ] * np.linspace(0.2, 4, 20)
            run = aoi.simulate(system, seed, thresholds=thresholds, progress=progress, **sizes)
            plots.age_distribution(run, ax, **where)
    ax.figure.savefig(path, dpi=150)
    output.echo(path)


def canvas(path: str, flag: str, panels: int = 1) -> tuple[Any, Any]:
    """The module of plots, and axes to draw on, once it is clear that a figure can be saved."""
    try:
        from aoi_jax import plots
    except ImportError as error:
        raise ValueError(str(error)) from None
    from matplotlib.figure import Figure

    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg") or not Path(path).parent.is_dir():
        raise ValueError(
            f"{flag} is {path!r}. Name a .png, .pdf or .svg file in a folder that exists."
        )
    return plots, Figure((6.4 + 4 * (panels - 1), 4.8), layout="constrained").subplots(1, panels)
