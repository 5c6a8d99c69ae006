"""``aoi-jax measure`` and ``aoi-jax fit``."""

from typing import Any

import click

from aoi_jax.cli import options, output, plot, runtime

_LOG = options.together(
    click.argument("file"),
    click.argument("receiver", required=False),
    click.option(
        "--generated", metavar="COLUMN", help="The time at which an update was generated."
    ),
    click.option("--received", metavar="COLUMN", help="The time at which it was received."),
    click.option("--delay", metavar="COLUMN", help="Its delay. Any two of these three will do."),
    click.option("--source", metavar="COLUMN", help="The name of its source; none for one source."),
    click.option(
        "--sequence", metavar="COLUMN", help="A counter whose gaps are losses; none to ignore it."
    ),
    click.option("--id", metavar="COLUMN", help="The identifier that joins FILE with RECEIVER."),
    click.option(
        "--unit", metavar="UNIT", help="s, ms, us or ns; or for one column, as in delay=ms."
    ),
    click.option("--offset", metavar="TIME", help="Add this to each reception time, as in 350ms."),
    click.option("--date-format", metavar="FORMAT", help="Of dates that are not ISO: %d/%m/%Y %T."),
    click.option("--interval", metavar="TIME", help="The period of ping, or of a sequence."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook; by default the first."),
    click.option("--invalid", metavar="raise|drop", help="Refuse bad rows, or leave them out."),
    options.spelling,
)


@click.command("measure", cls=runtime.Command)
@_LOG
@options.points
@options.penalty
@click.option("--max-gap", metavar="TIME", help="Leave out the pauses that are longer, as in 1s.")
@options.age_metrics(by_default=True)
@click.option("--plot", "figure", metavar="FILE", help="Also draw the sawtooth and the age's law.")
@options.as_json
def measure(figure: str | None, as_json: bool, **flags: Any) -> None:
    """Measure the age from a log of time stamps.

    FILE may be gzipped, or - for standard input. With RECEIVER, it is the sender's file.

    \b
    Example:
      aoi-jax measure examples/trace.csv --quantiles 0.99
    """
    from aoi_jax.logs import measuring

    drawing = figure and plot.canvas(figure, "--plot", 2)
    log = _take_log(flags)
    seen = measuring.measure(log, **flags)
    if drawing:
        plots, (left, right) = drawing
        plots.sawtooth(log, left)
        plots.age_distribution(log, right).figure.savefig(figure, dpi=150)
    if as_json:
        output.print_json(
            {
                name: value
                for name, value in vars(seen).items()
                if value is not None or name == "unit"
            }
        )
    else:
        output.print_table(seen.to_table())


@click.command("fit", cls=runtime.Command)
@_LOG
@click.option(
    "--model",
    default="auto",
    show_default=True,
    metavar="auto|delay|fcfs",
    help="A pure delay, or a queue.",
)
@click.option("--output", "-o", "path", metavar="FILE", help="The network file to write.")
@click.option("--overwrite", "--force", is_flag=True, help="Replace files that exist.")
@options.seed
@options.as_json
def fit(path: str | None, overwrite: bool, as_json: bool, **flags: Any) -> None:
    """Fit a network to a log, to ask what if.

    The other commands take the file that it writes. Measured gaps and delays go to files beside it.

    \b
    Example:
      aoi-jax fit examples/trace.csv --output fitted.toml
    """
    from aoi_jax.files.network_file import save_network
    from aoi_jax.logs import fitting

    found = fitting.fit(_take_log(flags), options.take_seed(flags), **flags)
    if path is not None:
        save_network(found.network, path, overwrite=overwrite)
    if as_json:
        about: dict[str, Any] = {
            "models": found.models,
            "reasons": found.reasons,
            "unit": found.measured.unit,
            "output": path,
        }
        ages = {"age": found.age, "measured_age": found.measured.age, "notes": found.measured.notes}
        about |= {
            "quantile_99": found.quantile_99,
            "measured_quantile_99": found.measured_quantile_99,
        }
        output.print_json(ages | output.about_system(found.network) | about)
        return
    output.print_table(found.to_table())
    output.echo(f"wrote {path}" if path else "Name a file with --output to keep this network.")


def _take_log(flags: dict[str, Any]) -> Any:
    """Remove the flags of a log from ``flags``, and read it."""
    from aoi_jax.logs.loading import load_log

    names = (
        "receiver",
        "generated",
        "received",
        "delay",
        "source",
        "sequence",
        "id",
        "unit",
        "offset",
        "decimal",
        "encoding",
        "date_format",
        "interval",
        "sheet",
        "invalid",
    )
    given = {name: value for name in names if (value := flags.pop(name)) is not None}
    given |= {name: False for name in ("source", "sequence") if given.get(name) == "none"}
    if "=" in given.get("unit", ""):
        given["unit"] = dict(part.partition("=")[::2] for part in given["unit"].split(","))
    return load_log(flags.pop("file"), **given)
