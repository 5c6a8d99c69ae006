"""``aoi-jax sensitivity``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("sensitivity", cls=runtime.Command)
@options.line
@options.metric("age, peak_age, throughput, delay, age_variance or violation")
@click.option(
    "--estimator",
    default="auto",
    show_default=True,
    metavar="auto|gated|differences",
    help="Gated ticks need the paper's line.",
)
@click.option(
    "--step", type=float, default=0.05, show_default=True, help="The relative step of differences."
)
@options.sizes
@options.warmup
@options.as_json
def command(as_json: bool, **flags: Any) -> None:
    """Show which rate matters, and by how much.

    The elasticity is the percent change of the monitor's metric for one percent more of a rate.
    Where an exact derivative exists, z is the distance from it in standard errors.

    \b
    Example:
      aoi-jax sensitivity --arrival-rate 1 --service-rates 1,0.5,0.25
    """
    import numpy as np

    from aoi_jax.exact import known
    from aoi_jax.gradients import sensitivity as slopes
    from aoi_jax.model.line import all_rates
    from aoi_jax.simulation.steady import caption

    line, seed = options.take_line(flags), options.take_seed(flags)
    with runtime.progress_bar("differentiating") as progress:
        found = slopes.sensitivity(line, seed, progress=progress, **flags)
    gradient, elasticity = found.rates, found.elasticity
    exact = known.gradient(line, found.metric, found.threshold, found.node)
    with np.errstate(all="ignore"):
        distance: Any = None if exact is None else (gradient.mean - exact) / gradient.stderr

    if as_json:

        def by_rate(values: Any) -> dict[str, Any] | None:
            return (
                None if values is None else {"service_rates": values[1:], "arrival_rate": values[0]}
            )

        derived = {
            "elasticity": by_rate(elasticity),
            "exact": by_rate(exact),
            "z": by_rate(distance),
        }
        about = {
            name: getattr(found, name)
            for name in ("value", "metric", "estimator", "line", "devices")
        }
        settings = {"settings": flags | output.run_settings(found), "seed": seed}
        output.print_json((by_rate(gradient) or {}) | derived | about | settings)
        return

    def row(i: int) -> list[str]:
        cells = [
            slopes.hop_name(i),
            f"{all_rates(line)[i]:.6g}",
            str(gradient[i]),
            f"{elasticity[i]:.3g}",
        ]
        return cells if exact is None else [*cells, f"{exact[i]:.6g}", f"{distance[i]:+.1f}"]

    output.echo(slopes.headline(found))
    header = ["hop", "rate", "derivative", "elasticity"] + ["exact", "z"] * (exact is not None)
    output.print_table(header, line.nodes + 1, row)
    output.echo(caption(found))
