"""``aoi-jax sensitivity``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("sensitivity", cls=runtime.Command)
@options.line
@options.metric("age, peak_age, throughput, delay, age_variance, version_age or violation")
@click.option(
    "--by", type=options.NAMES, help="Named numbers, as in loss_1,route_2; by default every rate."
)
@options.node
@options.source
@click.option(
    "--estimator",
    default="auto",
    show_default=True,
    metavar="auto|gated|scores|differences|exact",
    help="auto takes the best for each rate.",
)
@click.option(
    "--step",
    type=options.NUMBER,
    default=0.05,
    show_default=True,
    help="The relative step of differences.",
)
@options.sizes
@options.warmup
@options.controls
@options.room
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

    from aoi_jax.exact.front import gradient
    from aoi_jax.simulation.gradients.sensitivity import sensitivity

    system = options.take_system(flags)
    seed = options.take_seed(flags)
    node = options.take_node(flags, system)
    with runtime.progress_bar("differentiating") as progress:
        found = sensitivity(system, seed, node=node, progress=progress, **flags)
    table = found.to_table()
    if table is not None and (flags["by"] or not system.rates_are_params):
        if as_json:
            result = {"by": found.by, "value": found.value, "settings": flags, "seed": seed}
            output.print_json(result | output.about_system(system))
        else:
            output.print_table(table)
        return
    exact = gradient(system, found.metric, found.threshold, found.node)
    with np.errstate(all="ignore"):
        distance = (
            None
            if exact is None
            else np.where(
                found.rates.mean == exact, 0, (found.rates.mean - exact) / found.rates.stderr
            )
        )
    if not as_json and table is not None:
        if exact is not None:
            table.add("exact", "exact", exact, ".6g").add("z", "z", distance, "+.1f")
        output.print_table(table)
        return

    def by_rate(values: Any) -> Any:
        if values is None:
            return None
        arrivals = "arrival_rates" if system.source_names else "arrival_rate"
        return {
            "service_rates": values[system.source_count :],
            arrivals: values[system.arrival_index],
        }

    derived = {
        "elasticity": by_rate(found.elasticity),
        "exact": by_rate(exact),
        "z": by_rate(distance),
    }
    about = {name: getattr(found, name) for name in ("value", "metric", "estimator", "devices")}
    settings = {
        "settings": flags | system.entry_labels(found.node) | output.run_settings(found),
        "seed": seed,
    }
    output.print_json(
        by_rate(found.rates) | derived | about | output.about_system(system) | settings
    )
