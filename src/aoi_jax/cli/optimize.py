"""``aoi-jax optimize``."""

from typing import TYPE_CHECKING, Any, cast

import click

from aoi_jax.cli import options, output, runtime

if TYPE_CHECKING:
    from aoi_jax.systems.system import System


@click.command("optimize", cls=runtime.Command)
@options.line
@click.option(
    "--budget", type=options.NUMBER, help="The total of cost times service rate to spend."
)
@click.option(
    "--costs", type=options.NUMBERS, help="The cost of a unit of rate: one, or one a node."
)
@options.metric("age, peak_age, version_age or violation")
@options.node
@click.option("--weights", type=options.NUMBERS, help="The weight of each source of a network.")
@click.option("--min-rates", type=options.NUMBERS, help="Lower bounds of the service rates.")
@click.option("--max-rates", type=options.NUMBERS, help="Upper bounds of the service rates.")
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME[=LOW:HIGH]",
    help="service_rates (the default), arrival_rate or both; or named numbers with their bounds.",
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
@click.option("--steps", type=options.COUNT, help="Steps of the optimiser.")
@options.sizes
@options.as_json
def command(
    min_rates: tuple[float, ...] | None,
    max_rates: tuple[float, ...] | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Find the rates, or any named numbers, that minimise the age.

    \b
    Example:
      aoi-jax optimize --arrival-rate 1 --service-rates 1,1,1 --budget 12 --costs 1,4,9
      aoi-jax optimize --arrival-rate 0.3 --service-rates 1 --discipline fcfs \\
        --vary arrival_rate=0:1
    """
    from aoi_jax.design.optimize.allocate import allocate

    system = options.take_system(flags)
    seed = options.take_seed(flags)
    node = options.take_node(flags, system)
    vary = flags.pop("vary") or ["service_rates"]
    if len(vary) > 1 or "=" in vary[0]:
        if min_rates or max_rates or flags.pop("arrival_bounds"):
            raise ValueError("--vary NAME=LOW:HIGH holds the bounds. Leave the other ones out.")
        _tune(system, vary, seed, flags | {"node": node}, as_json)
        return
    if any([flags.pop("quantile"), flags.pop("penalty")]):
        raise ValueError("--quantile and --penalty need named numbers, as in --vary mu_1=0:5.")
    flags["vary"] = vary[0]
    flags["bounds"] = (min_rates, max_rates) if min_rates or max_rates else None
    with runtime.progress_bar("optimising") as progress:
        found = allocate(cast(Any, system), key=seed, node=node, progress=progress, **flags)
    if as_json:
        result = {name: value for name, value in vars(found).items() if name != "line"}
        result |= output.about_system(found.line) | {"history": found.history._asdict()}
        output.print_json(result | {"start": system, "settings": flags, "seed": seed})
        return
    table = found.to_table()
    after = table.columns.pop()
    table.add("before", "rate before", system.rates, ".6g").add(
        "after", "rate after", after.values, ".6g"
    )
    output.print_table(table)


def _tune(
    system: "System", vary: list[str], seed: int, flags: dict[str, Any], as_json: bool
) -> None:
    from aoi_jax.design.optimize.tuning import tune

    bounds = {}
    for name, text in options.assignments("--vary", vary, "route_1=0:1").items():
        try:
            low, high = (options.number(end) if end else None for end in text.split(":"))
        except ValueError:
            raise ValueError(f"--vary {name} needs two bounds, as in {name}=0:1.") from None
        bounds[name] = low, high
    with runtime.progress_bar("optimising") as progress:
        found = tune(system, bounds, seed, progress=progress, **flags)
    if as_json:
        result = {name: value for name, value in vars(found).items() if name != "system"}
        result |= output.about_system(found.system) | {"history": found.history._asdict()}
        output.print_json(result | {"settings": flags, "seed": seed})
    else:
        output.print_table(found.to_table())
