"""The ``aoi-jax`` command. Its modules import JAX inside functions, so that ``--help`` is quick."""

import click

from aoi_jax.cli import (
    compare,
    formula,
    logs,
    optimize,
    over_time,
    plot,
    schedule,
    sensitivity,
    simulate,
    solve,
    sweep,
)
from aoi_jax.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="aoi-jax")
def main() -> None:
    """Age of Information in multi-hop networks: how stale is the monitor's knowledge?

    \b
    Example:
      aoi-jax simulate --arrival-rate 1 --service-rates 1,0.5,0.25
    """


for _module in (simulate, solve, formula, sensitivity, compare, optimize, sweep, schedule, plot):
    main.add_command(_module.command)
main.add_command(logs.measure)
main.add_command(logs.fit)
main.add_command(over_time.tail)
main.add_command(over_time.transient)
