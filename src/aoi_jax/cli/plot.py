"""``aoi-jax plot``."""

from pathlib import Path
from typing import Any

import click

from aoi_jax.cli import options, runtime

_KINDS = ("sawtooth", "running-average", "age-by-node", "age-distribution", "sensitivity")


@click.command("plot", cls=runtime.Command)
@click.argument("kind", type=click.Choice(_KINDS, case_sensitive=False), metavar="KIND")
@options.line
@click.option(
    "--output", "-o", "path", required=True, metavar="FILE", help="A .png, .pdf or .svg file."
)
@options.sizes
@options.thresholds
def command(kind: str, path: str, thresholds: Any, **flags: Any) -> None:
    """Draw a figure of a line.

    KIND is sawtooth, running-average, age-by-node, age-distribution or sensitivity.

    \b
    Example:
      aoi-jax plot sawtooth --arrival-rate 1 --service-rates 1,0.5,0.25 --output age.png
    """
    import numpy as np

    import aoi_jax as aoi

    try:
        from aoi_jax import plots
    except ImportError as error:
        raise ValueError(str(error)) from None
    from matplotlib.figure import Figure

    line, seed = options.take_line(flags), options.take_seed(flags)
    figure, target = Figure(layout="constrained"), Path(path)
    if target.suffix.lower() not in (".png", ".pdf", ".svg") or not target.parent.is_dir():
        raise ValueError(
            f"--output is {path!r}. Name a .png, .pdf or .svg file in a folder that exists."
        )
    if thresholds and kind != "age-distribution":
        raise ValueError("--thresholds is only for age-distribution. Leave it out.")
    ax = figure.subplots()
    with runtime.progress_bar("simulating") as progress:
        sizes = {name: value for name, value in flags.items() if value is not None}
        if kind in _KINDS[:2] and "device" in sizes:
            raise ValueError(f"--device has no meaning for {kind}. Leave it out.")
        if kind == "sawtooth":
            plots.sawtooth(aoi.sample_paths(line, seed, **{"updates": 50} | sizes), ax)
        elif kind == "running-average":
            plots.running_average(
                aoi.sample_paths(line, seed, **{"paths": 10} | sizes), ax, line=line
            )
        elif kind == "sensitivity":
            plots.sensitivity(aoi.sensitivity(line, seed, progress=progress, **sizes), ax)
        elif kind == "age-by-node":
            plots.age_by_node(aoi.simulate(line, seed, progress=progress, **sizes), ax)
        else:
            thresholds = thresholds or aoi.simulate(line, seed, **sizes).age.mean[-1] * np.linspace(
                0.2, 4, 20
            )
            run = aoi.simulate(line, seed, thresholds=thresholds, progress=progress, **sizes)
            plots.age_distribution(run, ax)
    figure.savefig(target, dpi=150)
    click.echo(path)
