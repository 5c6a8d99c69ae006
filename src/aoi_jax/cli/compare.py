"""``aoi-jax compare``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("compare", cls=runtime.Command)
@options.line
@click.argument("other", required=False)
@click.option(
    "--against",
    multiple=True,
    metavar="NAME=VALUE",
    help="How the second design differs from the first, or from OTHER.",
)
@options.node
@options.source
@options.estimates
@options.as_json
def command(other: str | None, against: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Say which of two designs is better, on common random numbers.

    The first design is FILE or the flags. The second is the file OTHER, or the first with the
    changes of --against.

    \b
    Example:
      aoi-jax compare --arrival-rate 1 --service-rates 1,0.5 --against discipline=block
    """
    from aoi_jax.design.compare import compare

    if other is None and not against:
        raise ValueError("there is one design only. Name a second file, or use --against mu_1=2.")
    changes = flags["changes"]
    first = options.take_system(flags)
    seed = options.take_seed(flags)
    second = first
    if other is not None:
        second = options.with_changes(options.read_system(other, None, {}), changes)
    second = options.with_changes(second, against, "--against")
    node = options.take_node(flags, first, None)
    with runtime.progress_bar("comparing") as progress:
        found = compare(first, second, seed, node=node, progress=progress, **flags)
    if as_json:
        about = {"better": found.better, "verdict": found.verdict, "labels": found.labels}
        designs = {"a": output.about_system(first), "b": output.about_system(second)}
        settings = {"settings": flags | {"paths": found.paths}, "seed": seed}
        output.print_json(found.estimates() | about | designs | settings)
    else:
        output.print_table(found.to_table())
