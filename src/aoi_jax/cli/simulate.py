"""``aoi-jax simulate``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("simulate", cls=runtime.Command)
@options.line
@options.estimates
@click.option(
    "--engine",
    default="auto",
    show_default=True,
    metavar="auto|events",
    help="events runs even a line on the event engine.",
)
@options.room
@options.as_json
def command(as_json: bool, **flags: Any) -> None:
    """Estimate the age at every node or place, with error bars.

    The exact mean age stands beside the estimate where one is quick to find.

    \b
    Example:
      aoi-jax simulate --arrival-rate 1 --service-rates 1,0.5,0.25 --paths 4096
    """
    from aoi_jax.exact.front import known
    from aoi_jax.simulation.steady import simulate
    from aoi_jax.tables import Column

    system = options.take_system(flags)
    seed = options.take_seed(flags)
    with runtime.progress_bar("simulating") as progress:
        run = simulate(system, seed, progress=progress, **flags)
    exact = known(system, "age")
    table = run.to_table()
    if as_json or table is None:
        settings = flags | output.run_settings(run) | {"thresholds": run.thresholds}
        found = {
            "exact": None if exact is None else {"age": exact},
            "rtol_reached": run.rtol_reached,
        }
        about = {
            "controls": run.controls,
            "settings": settings,
            "seed": seed,
            "devices": run.devices,
        }
        output.print_json(run.estimates() | found | output.about_system(system) | about)
        return
    if exact is not None:
        column = Column("exact_age", "exact age", exact.ravel()[system.reached_entries], ".8g")
        table.columns.insert(table.headings.index("age") + 1, column)
    output.print_table(table)
    if run.rtol_reached is not None:
        output.echo(
            f"rtol {flags['rtol']:g} was {'reached' if run.rtol_reached else 'not reached'}"
        )
