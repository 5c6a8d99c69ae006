"""``aoi-jax formula``."""

from typing import Any

import click

from aoi_jax.cli import options, output, runtime


@click.command("formula", cls=runtime.Command)
@options.line
@options.node
@options.source
@click.option(
    "--metric",
    default="age",
    show_default=True,
    metavar="NAME",
    help="age, peak_age, age_variance, throughput, delay or mgf.",
)
@click.option(
    "--where",
    multiple=True,
    metavar="NAME=VALUE",
    help="Fix a named number, as in mu_1=2, or tie it to another, as in mu_2=mu_1.",
)
@click.option("--latex", is_flag=True, help="Print LaTeX instead of text.")
@click.option(
    "--work", is_flag=True, help="First print the table and the equations of Theorem 1, in LaTeX."
)
def command(metric: str, where: tuple[str, ...], latex: bool, work: bool, **flags: Any) -> None:
    """Derive the closed form of a metric, for a line, a network or an SHS model file.

    \b
    Example:
      aoi-jax formula --arrival-rate 1 --service-rates 1 --discipline block
    """
    from aoi_jax import shs, text
    from aoi_jax.exact import closed_forms, symbols
    from aoi_jax.shs.latex import symbol
    from aoi_jax.shs.loading import from_content

    try:
        sympy = symbols.library("sympy")
        symbols.library("flint")
    except ImportError as error:
        raise ValueError(str(error)) from None
    content = None if flags["file"] is None else options.read_file(flags["file"])
    system: Any
    if content is not None and options.is_model(content):
        system = from_content(flags.pop("file"), content, {})
        if given := [name for name, value in flags.items() if value not in (None, ())]:
            raise ValueError(
                f"{given[0]} has no meaning for a model. Use --where, or leave it out."
            )
        place = {}
    else:
        system = options.take_system(flags, content)
        place = {"node": options.take_node(flags, system), "source": flags["source"]}
    ties = options.assignments("--where", where, "mu_2=mu_1")
    meanings = {name: options.value(value) for name, value in ties.items()}
    found = closed_forms.formula(system, metric, where=meanings, **place)
    if work:
        model = shs.occupancy(system, **place) if place else system
        output.echo("\n\n".join([shs.latex(model), shs.latex(model, "equations"), ""]))
    names = {one: symbol(one.name) for one in found.free_symbols}
    output.echo(sympy.latex(found, symbol_names=names) if latex else text.printable(str(found)))
