"""The flags that commands share."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from aoi_jax.model.line import Line

Decorator = Callable[[Any], Any]


class _List(click.ParamType):
    """Values parted by commas."""

    def __init__(self, name: str, entry: Callable[[str], Any]) -> None:
        self.name, self._entry = name, entry

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return [self._entry(part.strip()) for part in re.split(r",(?![^(]*\))", value)]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers. Write it as in 1,0.5,0.25.", param, ctx)


NUMBERS, NAMES = _List("numbers", float), _List("names", str)
_SHAPES = (
    "exponential (default), deterministic, gamma:SHAPE, uniform[:SPREAD], lognormal:SIGMA, "
    "pareto:SHAPE or empirical:FILE"
)


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, in the order given."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


line = together(
    click.argument("file", required=False),
    click.option("--line", metavar="FILE", help="A TOML line file, like FILE. Flags override it."),
    click.option("--arrival-rate", type=float, help="Updates generated per unit time."),
    click.option("--service-rates", type=NUMBERS, help="One rate for each node, as in 1,0.5,0.25."),
    click.option("--arrivals", metavar="NAME", help=f"The time between updates: {_SHAPES}."),
    click.option("--service", type=NAMES, help="The service time, likewise: one, or one a node."),
    click.option(
        "--discipline",
        type=NAMES,
        help="preempt (default), block, replace or fcfs: one, or one a node.",
    ),
    click.option("--loss", type=NUMBERS, help="The chance of erasure: one, or one a node."),
)
sizes = together(
    click.option("--seed", type=int, default=0, show_default=True, help="The random seed."),
    click.option("--paths", type=int, help="Independent sample paths."),
    click.option(
        "--updates", type=int, help="Updates on each path; chosen from the line if not given."
    ),
    click.option("--device", metavar="cpu|gpu|tpu", help="By default, the best that JAX finds."),
)
warmup = click.option(
    "--warmup", type=float, help="Time to discard first; chosen from the line if not given."
)
thresholds = click.option("--thresholds", type=NUMBERS, help="Ages x for which to give P(age > x).")
estimates = together(
    sizes,
    warmup,
    thresholds,
    click.option("--variance", is_flag=True, help="Also estimate the variance of the age."),
    click.option(
        "--rtol", type=float, help="Add paths until each 95% interval is this tight, as in 0.001."
    ),
    click.option(
        "--max-paths", type=int, default=1_000_000, show_default=True, help="The cap for --rtol."
    ),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")


def metric(names: str) -> Decorator:
    """The flags that pick one metric."""
    return together(
        click.option(
            "--metric", default="age", show_default=True, metavar="NAME", help=f"{names}."
        ),
        click.option("--threshold", type=float, help="The age x of the violation, P(age > x)."),
    )


def take_line(flags: dict[str, Any]) -> "Line":
    """Remove the flags of ``line`` from ``flags``, and build the line that they describe."""
    from aoi_jax.files import line_file
    from aoi_jax.model.line import Line

    files = [path for path in (flags.pop("file"), flags.pop("line")) if path is not None]
    given = {key: value for key in line_file.KEYS if (value := flags.pop(key)) is not None}
    arguments = line_file.parsed(given, ".")
    if len(files) > 1:
        raise ValueError("FILE and --line both name a line file. Give only one.")
    if files:
        return line_file.load_line(files[0], **arguments)
    for key in line_file.KEYS[:2]:
        if key not in given:
            raise ValueError(
                f"--{key.replace('_', '-')} is missing. Describe the line as in --arrival-rate 1 "
                "--service-rates 1,0.5,0.25, or name a line file."
            )
    return Line(**arguments)


def take_seed(flags: dict[str, Any]) -> int:
    """Remove the seed from ``flags``, and check it under its own name."""
    from aoi_jax.model import checks

    return checks.count("seed", flags.pop("seed"), 0, 2**64 - 1)
