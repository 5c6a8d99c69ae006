"""``aoi-jax optimize``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("optimize", cls=runtime.Command)
@options.line
@click.option("--budget", type=float, help="The total of cost times service rate to spend.")
@click.option(
    "--costs", type=options.NUMBERS, help="The cost of a unit of rate: one, or one a node."
)
@options.metric("age, peak_age or violation")
@click.option("--min-rates", type=options.NUMBERS, help="Lower bounds of the service rates.")
@click.option("--max-rates", type=options.NUMBERS, help="Upper bounds of the service rates.")
@click.option(
    "--vary",
    default="service_rates",
    show_default=True,
    metavar="NAME",
    help="service_rates, arrival_rate or both.",
)
@click.option(
    "--arrival-bounds", type=options.NUMBERS, metavar="LOW,HIGH", help="Bounds of the arrival rate."
)
@click.option(
    "--method",
    default="auto",
    show_default=True,
    metavar="auto|exact|simulate",
    help="The source of gradients.",
)
@click.option("--steps", type=int, help="Steps of the optimiser.")
@options.sizes
@options.as_json
def command(min_rates: Any, max_rates: Any, as_json: bool, **flags: Any) -> None:
    """Find the rates that minimise the age under a budget.

    \b
    Example:
      aoi-jax optimize --arrival-rate 1 --service-rates 1,1,1 --budget 12 --costs 1,4,9
    """
    from aoi_jax.gradients.sensitivity import hop_name
    from aoi_jax.model.line import all_rates
    from aoi_jax.optimize import allocate as allocation

    line, seed = options.take_line(flags), options.take_seed(flags)
    flags["bounds"] = (min_rates, max_rates) if min_rates or max_rates else None
    with runtime.progress_bar("optimising") as progress:
        found = allocation.allocate(line, key=seed, progress=progress, **flags)
    if as_json:
        result = vars(found) | {"history": found.history._asdict()}
        output.print_json(result | {"start": line, "settings": flags, "seed": seed})
        return
    before, after = all_rates(line), all_rates(found.line)
    output.print_table(
        ["hop", "rate before", "rate after"],
        len(before),
        lambda i: [hop_name(i), f"{before[i]:.6g}", f"{after[i]:.6g}"],
    )
    output.echo(allocation.summary(found))
