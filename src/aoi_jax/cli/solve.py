"""``aoi-jax solve``."""

from typing import TYPE_CHECKING, Any

import click

from aoi_jax.cli import options, output, runtime

if TYPE_CHECKING:
    from aoi_jax.model.line import Line


@click.command("solve", cls=runtime.Command)
@options.line
@options.thresholds
@click.option("--quantiles", type=options.NUMBERS, help="Probabilities, as in 0.5,0.99.")
@click.option("--model", metavar="FILE", help="A TOML model file; FILE may be one too.")
@click.option(
    "--rate", "rates", multiple=True, metavar="NAME=VALUE", help="Change a model's named rate."
)
@click.option("--moments", type=int, help="Moments of a model's ages; 2 by default.")
@options.as_json
def command(
    model: str | None, rates: tuple[str, ...], moments: int | None, as_json: bool, **flags: Any
) -> None:
    """Give exact answers, for a line or for an SHS model file.

    The paper's line gets its closed forms, and other memoryless lines the occupancy model.

    \b
    Example:
      aoi-jax solve --arrival-rate 1 --service-rates 1,0.5,0.25 --quantiles 0.5,0.99
    """
    from aoi_jax.files import reading

    if model is None and flags["file"] is not None:
        with reading.at(flags["file"]):
            if reading.read_toml(flags["file"], None).keys() & {
                "transitions",
                "states",
                "variables",
            }:
                model = flags.pop("file")
    if model is not None:
        for name in (name for name, value in flags.items() if value is not None):
            raise ValueError(
                f"{name} is about a line, and has no meaning for a model. Leave it out."
            )
        _solve_model(model, rates, 2 if moments is None else moments, as_json)
    elif rates or moments is not None:
        raise ValueError(
            "--rate and --moments are about a model file. Name one, or leave them out."
        )
    else:
        _solve_line(options.take_line(flags), flags["thresholds"], flags["quantiles"], as_json)


def _solve_line(line: "Line", thresholds: Any, quantiles: Any, as_json: bool) -> None:
    from aoi_jax import exact, shs
    from aoi_jax.exact import known
    from aoi_jax.model.line import is_finite_state, is_papers

    if not is_finite_state(line):
        raise ValueError(
            "exact answers need exponential clocks and preempt, block or replace nodes. "
            "For this line, use aoi-jax simulate."
        )
    if is_papers(line):
        method = "closed forms"
        found = known.values(line, ("age", "age_variance", "peak_age", "throughput", "delay"))
    elif thresholds or quantiles:
        raise ValueError(
            "exact thresholds and quantiles cover only the paper's line. "
            "For this line, use aoi-jax simulate --thresholds."
        )
    else:
        method, solution = "occupancy model", shs.solve_line(line)
        found = {"age": solution.age, "age_variance": solution.age_variance}
    columns = {name.replace("_", " "): values for name, values in found.items()}
    for name, points, heading in (
        ("violation", thresholds, "P(age > {:.10g})"),
        ("quantile", quantiles, "quantile {:.10g}"),
    ):
        if points:
            found[name] = getattr(exact, name)(line, points)
            columns |= {heading.format(point): found[name][:, i] for i, point in enumerate(points)}
    if as_json:
        settings = {"thresholds": thresholds, "quantiles": quantiles}
        output.print_json(found | {"method": method, "line": line, "settings": settings})
        return
    output.print_table(
        ["node", *columns],
        line.nodes,
        lambda node: [str(node + 1), *(f"{values[node]:.10g}" for values in columns.values())],
    )
    output.echo(f"exact, from the {method}")


def _solve_model(path: str, changes: tuple[str, ...], moments: int, as_json: bool) -> None:
    from aoi_jax import shs
    from aoi_jax.files.reading import at
    from aoi_jax.shs.solver import caption

    try:
        rates = {name: float(value) for name, value in (change.split("=") for change in changes)}
    except ValueError:
        raise ValueError("--rate takes a name and a number, as in --rate lambda=0.5.") from None
    model = shs.load(path, rates)
    with at(path):
        solution = shs.solve(model, moments)
    states = model.states
    if as_json:
        fields = (
            "age",
            "age_variance",
            "pi",
            "v",
            "moments",
            "converged",
            "residual",
            "iterations",
        )
        about = {"file": path, "states": states, "variables": model.variables, "rates": model.rates}
        found = {name: getattr(solution, name) for name in fields}
        output.print_json(found | {"method": solution.method, "model": about})
        return
    output.echo(f"{model}\n")
    output.print_table(
        ["state", "pi", *(f"v[{name}]" for name in model.variables)],
        len(states),
        lambda q: [states[q], *(f"{value:.10g}" for value in (solution.pi[q], *solution.v[q]))],
    )
    output.echo(f"\nage {solution.age:.12g}")
    if solution.age_variance is not None:
        output.echo(f"age variance {solution.age_variance:.12g}")
    for order, row in enumerate(solution.moments[2:], 3):
        output.echo(f"moment {order} {row[0]:.12g}")
    output.echo(caption(solution))
