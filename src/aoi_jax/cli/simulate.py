"""``aoi-jax simulate``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("simulate", cls=runtime.Command)
@options.line
@options.estimates
@options.as_json
def command(as_json: bool, **flags: Any) -> None:
    """Estimate the age at every node, with error bars.

    The exact mean age stands beside the estimate where the line has one.

    \b
    Example:
      aoi-jax simulate --arrival-rate 1 --service-rates 1,0.5,0.25 --paths 4096
    """
    from aoi_jax.exact import known
    from aoi_jax.simulation import steady as simulation
    from aoi_jax.simulation.metrics import DIMENSION

    line, seed = options.take_line(flags), options.take_seed(flags)
    with runtime.progress_bar("simulating") as progress:
        run = simulation.simulate(line, seed, progress=progress, **flags)
    exact = known.values(line)
    if as_json:
        found = {name: getattr(run, name) for name in DIMENSION if getattr(run, name) is not None}
        settings = flags | output.run_settings(run) | {"thresholds": run.thresholds}
        about = {"line": line, "settings": settings, "seed": seed, "devices": run.devices}
        output.print_json(
            found | {"exact": exact or None, "rtol_reached": run.rtol_reached} | about
        )
        return

    columns: list[tuple[str, Any]] = list(simulation.columns(run).items())
    if exact:
        columns.insert(1, ("exact age", [f"{age:.8g}" for age in exact["age"]]))
    output.print_table(
        ["node", *(name for name, _ in columns)],
        line.nodes,
        lambda node: [str(node + 1), *(str(column[node]) for _, column in columns)],
    )
    output.echo(simulation.caption(run))
    if run.rtol_reached is not None:
        output.echo(
            f"rtol {flags['rtol']:g} was {'reached' if run.rtol_reached else 'not reached'}"
        )
