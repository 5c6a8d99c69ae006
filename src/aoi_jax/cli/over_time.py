"""``aoi-jax tail`` and ``aoi-jax transient``."""

from typing import Any

import click

from aoi_jax.cli import options, output, plot, runtime

_figure = click.option(
    "--plot", "path", metavar="FILE", help="Also draw it, in a .png, .pdf or .svg file."
)


@click.command("tail", cls=runtime.Command)
@options.line
@options.thresholds
@click.option("--chances", type=options.NUMBERS, help="Give the age that is passed with each.")
@options.node
@options.source
@click.option(
    "--rtol",
    type=options.NUMBER,
    default=0.2,
    show_default=True,
    help="The 95% half-width to reach.",
)
@click.option(
    "--max-work", type=options.NUMBER, help="The most updates to simulate; 5e8 by default."
)
@options.seed
@options.device
@_figure
@options.as_json
def tail(chances: Any, path: str | None, as_json: bool, **flags: Any) -> None:
    """Estimate the chance that the age passes a limit, down to 1e-12.

    \b
    Example:
      aoi-jax tail --arrival-rate 1 --service-rates 1,0.5,0.25 --thresholds 85
    """
    import aoi_jax as aoi

    canvas = path and plot.canvas(path, "--plot")
    system = options.take_system(flags)
    seed = options.take_seed(flags)
    node = options.take_node(flags, system)
    given = {name: value for name, value in flags.items() if value is not None}
    deep = aoi.tail(system, key=seed, node=node, **given)
    ages = deep.age_at(chances) if chances else None
    if as_json:
        found = {name: getattr(deep, name) for name in ("thresholds", "violation", "rtol_reached")}
        about = {"chances": chances, "age_at": ages, "seed": seed}
        output.print_json(found | about | output.about_system(system))
    else:
        output.print_table(deep.to_table())
        for index, chance in enumerate(chances if ages else ()):
            output.echo(f"the age passes {ages and ages[index]} with the chance {chance:g}")
    if canvas:
        canvas[0].tail(deep, canvas[1]).figure.savefig(path, dpi=150)


@click.command("transient", cls=runtime.Command)
@options.line
@click.option("--times", required=True, help="As in 1,2,5, or start:stop:count.")
@click.option(
    "--at",
    "steps",
    multiple=True,
    metavar="TIME:NAME=VALUE",
    help="From a time on, a named number has a value, as in 10:mu_1=0.",
)
@options.points
@options.seed
@options.paths
@options.device
@_figure
@options.as_json
def transient(
    times: str, steps: tuple[str, ...], path: str | None, as_json: bool, **flags: Any
) -> None:
    """Estimate the age at given times, from an empty start and through any changes.

    \b
    Example:
      aoi-jax transient --arrival-rate 2 --service-rates 1 --times 0:30:7 --at 10:arrival_rate=0.25
    """
    import aoi_jax as aoi

    canvas = path and plot.canvas(path, "--plot")
    system = options.take_system(flags)
    seed = options.take_seed(flags)
    given = {name: value for name, value in flags.items() if value is not None}
    run = aoi.transient(system, options.values(times), seed, schedule=_schedule(steps), **given)
    if as_json:
        names = ("times", "age", "thresholds", "violation", "quantiles", "quantile", "paths")
        found = {name: getattr(run, name) for name in names}
        output.print_json(found | {"seed": seed} | output.about_system(system))
    else:
        output.print_table(run.to_table())
    if canvas:
        canvas[0].transient(run, canvas[1]).figure.savefig(path, dpi=150)


def _schedule(steps: tuple[str, ...]) -> dict[str, Any]:
    changes: dict[str, list[tuple[float, float]]] = {}
    for step in steps:
        time, _, change = step.partition(":")
        name, _, value = change.partition("=")
        try:
            pair = (options.number(time), options.number(value))
        except ValueError:
            raise ValueError(f"--at is {step!r}. Write it as in --at 10:mu_1=0.5.") from None
        changes.setdefault(name.strip().replace("-", "_"), []).append(pair)
    return {name: tuple(zip(*sorted(pairs), strict=True)) for name, pairs in changes.items()}
