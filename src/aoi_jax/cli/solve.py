"""``aoi-jax solve``."""

import contextlib
from typing import TYPE_CHECKING, Any

import click

from aoi_jax.cli import options, output, runtime

if TYPE_CHECKING:
    from aoi_jax.systems.system import System


@click.command("solve", cls=runtime.Command)
@options.line
@options.points
@options.penalty
@options.node
@options.source
@click.option("--model", metavar="FILE", help="A TOML model file; FILE may be one too.")
@click.option(
    "--rate", "rates", multiple=True, metavar="NAME=VALUE", help="Change a model's named rate."
)
@click.option("--moments", type=options.COUNT, help="Moments of a model's ages; 2 by default.")
@click.option("--method", metavar="auto|iterate|direct", help="How to solve a model.")
@click.option(
    "--max-iterations", type=options.COUNT, help="The cap on the sweeps of a model's solve."
)
@options.as_json
def command(
    model: str | None, rates: tuple[str, ...], moments: int | None, as_json: bool, **flags: Any
) -> None:
    """Give exact answers, for a line, a network or an SHS model file.

    It gives every metric that a formula or an automatic SHS has, and names the methods.

    \b
    Example:
      aoi-jax solve --arrival-rate 1 --service-rates 1,0.5,0.25 --quantiles 0.5,0.99
    """
    content = None
    solver = {
        name: value
        for name in ("method", "max_iterations")
        if (value := flags.pop(name)) is not None
    }
    if model is None and flags["file"] is not None:
        content = options.read_file(flags["file"])
        model = flags.pop("file") if options.is_model(content) else None
    points = {"violation": flags.pop("thresholds"), "quantile": flags.pop("quantiles")}
    if flags["penalty"]:
        points["penalty"] = flags["penalty"]
    if model is not None:
        rates += flags.pop("changes")
        if given := [name for name, value in flags.items() if value is not None]:
            raise ValueError(
                f"{given[0]} is about a line, and has no meaning for a model. Leave it out."
            )
        _solve_model(
            model,
            content,
            rates,
            {"moments": 2 if moments is None else moments} | solver,
            points,
            as_json,
        )
    elif rates or moments is not None or solver:
        raise ValueError(
            "--rate, --moments, --method and --max-iterations are about a model file. Name one, "
            "or leave them out."
        )
    else:
        system = options.take_system(flags, content)
        _solve_system(
            system,
            {"node": options.take_node(flags, system, None), "source": flags["source"]},
            points,
            as_json,
        )


def _solve_system(
    system: "System", where: dict[str, Any], points: dict[str, Any], as_json: bool
) -> None:
    import numpy as np

    from aoi_jax import exact
    from aoi_jax.exact import choice
    from aoi_jax.simulation.metrics import METRICS
    from aoi_jax.tables import Table

    asked = system.entries_at(**where)
    rows = np.intersect1d(asked, system.reached_entries)
    with runtime.progress_bar("solving", steps=False):
        found = {"age": exact.age(system, **where)}
        for name in ("age_variance", "peak_age", "throughput", "delay", "version_age"):
            with contextlib.suppress(ValueError):  # each is given where a method has it
                if name != "version_age" or system.source_names:
                    found[name] = getattr(exact, name)(system, **where)
        found |= {
            name: getattr(exact, name)(system, given, **where)
            for name, given in points.items()
            if given
        }
    methods = dict.fromkeys(
        route.method
        for name in found
        if name != "penalty"
        for route in choice.routes(system, name, rows)
    )
    if as_json:
        # Programs written for version 0.1.0 know the paper's two methods by these names.
        older = {"the paper's closed forms": "closed forms", "the occupancy SHS": "occupancy model"}
        about = {
            "method": older.get(next(iter(methods)).name, next(iter(methods)).name),
            "methods": list(map(vars, methods)),
        }
        settings = {"thresholds": points["violation"], "quantiles": points["quantile"]}
        output.print_json(
            found | about | output.about_system(system) | {"settings": settings | where}
        )
        return
    table = Table.labelled(
        map(system.entry_labels, rows.tolist()), "exact, from " + "; ".join(map(str, methods))
    )
    for name, values in found.items():
        for key, heading, index in METRICS[name].columns(points.get(name)):
            table.add(
                key,
                heading,
                np.ravel(np.asarray(values)[index])[np.isin(asked, rows).ravel()],
                ".10g",
            )
    output.print_table(table)


def _solve_model(
    path: str,
    content: Any,
    changes: tuple[str, ...],
    solver: dict[str, Any],
    points: dict[str, Any],
    as_json: bool,
) -> None:
    from aoi_jax import shs
    from aoi_jax.checks import at
    from aoi_jax.shs.loading import from_content
    from aoi_jax.shs.solver import caption
    from aoi_jax.simulation.metrics import METRICS
    from aoi_jax.tables import Table

    try:
        rates = {
            name: options.number(value) for name, value in (change.split("=") for change in changes)
        }
    except ValueError:
        raise ValueError("--rate takes a name and a number, as in --rate lambda=0.5.") from None
    model = from_content(path, content, rates)
    with at(path), runtime.progress_bar("solving", steps=False):
        solution = shs.solve(model, **solver)
        law = {name: getattr(shs, name)(model, given) for name, given in points.items() if given}
    if as_json:
        about = {
            "file": path,
            "states": model.states,
            "variables": model.variables,
            "rates": model.rates,
        }
        found = {name: value for name, value in vars(solution).items() if name[0] != "_"}
        output.print_json(found | law | {"method": solution.method, "model": about})
        return
    output.echo(f"{model}\n")
    table = Table.labelled({"state": name} for name in model.states).add(
        "pi", "pi", solution.pi, ".10g"
    )
    for name, values in zip(model.variables, solution.v.T, strict=True):
        table.add(name, f"v[{name}]", values, ".10g")
    output.print_table(table)
    output.echo(f"\nage {solution.age:.12g}")
    if solution.age_variance is not None:
        output.echo(f"age variance {solution.age_variance:.12g}")
    for order, row in enumerate(solution.moments[2:], 3):
        output.echo(f"moment {order} {row[0]:.12g}")
    for name, values in law.items():
        for _, heading, index in METRICS[name].columns(points[name]):
            output.echo(f"{heading} {values[index]:.12g}")
    output.echo(caption(solution))
