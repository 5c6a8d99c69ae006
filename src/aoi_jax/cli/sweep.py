"""``aoi-jax sweep``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("sweep", cls=runtime.Command)
@click.argument("grid")
@click.option(
    "--output", "-o", "path", required=True, metavar="FILE", help="The CSV file of results."
)
@click.option(
    "--line",
    metavar="FILE",
    help="A TOML line or network file that supplies what a row leaves out.",
)
@click.option(
    "--per-node", is_flag=True, help="Write a row for each node or place, not only for the monitor."
)
@options.spelling
@options.estimates
@options.as_json
def command(
    grid: str,
    path: str,
    line: str | None,
    decimal: str | None,
    encoding: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Simulate every row of a CSV grid.

    A row is a line: arrival_rate, mu_1 ... mu_n, and optionally arrivals, service, discipline and
    loss (or service_2 and so on, for one node). Other columns are labels, and are carried through.
    With --line and a network file, the columns lambda_1 ... and mu_1 ... change its rates.
    The same command again resumes a sweep that was stopped.

    \b
    Example:
      aoi-jax sweep examples/grid.csv --output results.csv
    """
    from aoi_jax.files.grid import load_grid
    from aoi_jax.files.network_file import load_system
    from aoi_jax.sweeps.run import sweep

    defaults = None if line is None else load_system(line)
    lines = load_grid(grid, defaults=defaults, decimal=decimal, encoding=encoding)
    seed = options.take_seed(flags)
    with runtime.progress_bar("sweeping") as progress:
        found = sweep(lines, seed, output=path, progress=progress, **flags)
    if as_json:
        output.print_json(vars(found) | {"output": path, "settings": flags, "seed": seed})
        return
    earlier = f" ({found.resumed:,} from an earlier run)" if found.resumed else ""
    output.echo(f"{path}: {len(lines.lines):,} lines{earlier}")
