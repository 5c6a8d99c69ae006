"""The flags that commands share."""

import contextlib
import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, cast

import click

from aoi_jax.files import numerals

if TYPE_CHECKING:
    from aoi_jax.systems.system import System

Decorator = Callable[[Any], Any]


class _Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]  # generic in new clicks
    """A value that is read as files read it."""

    def __init__(self, name: str, parse: Callable[[str], Any], complaint: str) -> None:
        self.name = name
        self._parse = parse
        self._complaint = complaint

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            doubt = str(error).replace(", or name the decimal mark", "")
            self.fail(
                doubt if "ambiguous" in doubt else f"{value!r} is not {self._complaint}.",
                param,
                ctx,
            )


def number(text: str, mark: str | None = None) -> float:
    """A number such as 0.5, 1e3, 1/2 or 10%. The checks of the library refuse nan and inf."""
    if text.strip().lower().lstrip("+-") in ("nan", "inf", "infinity") or "_" in text:
        return float(text)
    return numerals.number(text, mark if "," in text else ".")


def _whole(text: str) -> int:
    if re.fullmatch(r"\s*[+-]?\d+\s*", text):
        return int(text)  # a seed has more digits than a float
    value = number(text, ".")
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def _entries(text: str) -> list[str]:
    """Parted by semicolons if there are any, and else by commas; brackets may enclose them."""
    text = text.strip().removeprefix("[").removesuffix("]")
    parts = re.split(
        r";(?![^(]*\))" if ";" in text else r",(?![^(]*\))(?!\s*col(?:umn)?\s*=)", text
    )
    return [part.strip() for part in parts]


def _numbers(text: str) -> list[float]:
    """A list, in which 100x0.5 stands for 100 entries of 0.5."""
    found: list[float] = []
    for part in _entries(text):
        for word in re.split(r"\s+(?![%/\s])(?<![/] )", part):
            repeated = re.fullmatch(r"([1-9]\d{0,5})[x*](.+)", word)
            count, one = repeated.groups() if repeated else (1, word)
            found += [number(one, ",")] * int(count)
    return found


def value(text: str) -> float | str | list[float] | None:
    """A whole number, another number, several as in 3x0.5, none, or else a word."""
    for parse in (int, number, _numbers):
        with contextlib.suppress(ValueError):
            found: float | list[float] = parse(text)
            return found
    return None if text.strip().lower() == "none" else text.strip()


def values(text: str) -> list[Any]:
    """A list of such values, or start:stop:count for evenly spaced numbers."""
    ends = [value(part) for part in text.split(":")]
    if len(ends) != 3 or not all(isinstance(end, int | float) for end in ends):
        return [value(part) for part in _entries(text)]
    from aoi_jax import checks
    from aoi_jax.files.reading import MAX_ROWS

    start, stop, count = cast(list[float], ends)
    steps = checks.count(f"the count in {text}", count, 2, MAX_ROWS // 500) - 1
    spaced = [float(f"{start + (stop - start) * i / steps:.12g}") for i in range(steps + 1)]
    whole = all(isinstance(end, int) for end in ends) and all(map(float.is_integer, spaced))
    return list(map(int, spaced)) if whole else spaced


def assignments(flag: str, texts: Iterable[str], example: str) -> dict[str, str]:
    """What a flag such as --set name=value was given, once for each name."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, given = (part.strip() for part in text.partition("="))
        if not (name and given):
            raise ValueError(f"{flag} is {text!r}. Write it as in {flag} {example}.")
        if name.replace("-", "_") in found:
            raise ValueError(f"{flag} names {name} twice. Give it once.")
        found[name.replace("-", "_")] = given
    return found


def _penalty(text: str) -> Any:
    from aoi_jax.files import penalty_text

    return penalty_text.parse(text)


NUMBER = _Parsed("number", number, "a number. Write it as in 0.5, 1e3, 1/2 or 10%")
COUNT = _Parsed("count", _whole, "a whole number. Write it as in 1000 or 1e3")
NUMBERS = _Parsed("numbers", _numbers, "a list of numbers. Write it as in 1,0.5,0.25")
_PENALTIES = "power:K, exp:RATE, log:SCALE or above:AGE"
PENALTY = _Parsed("penalty", _penalty, f"a penalty. Write {_PENALTIES}")
NAMES = _Parsed("names", _entries, "a list of names")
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


changes = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="NAME=VALUE",
    help="Change a named number, such as mu_2, or an argument, such as discipline_2.",
)
line = together(
    click.argument("file", required=False),
    click.option(
        "--line",
        metavar="FILE",
        help="A TOML line or network file, like FILE; - is standard input.",
    ),
    click.option("--arrival-rate", type=NUMBER, help="Updates generated per unit time."),
    click.option(
        "--service-rates",
        type=NUMBERS,
        help="One for each node, as in 1,0.5,0.25; 100x2 is 100 nodes.",
    ),
    click.option("--arrivals", metavar="NAME", help=f"The time between updates: {_SHAPES}."),
    click.option("--service", type=NAMES, help="The service time, likewise: one, or one a node."),
    click.option(
        "--discipline",
        type=NAMES,
        help=(
            "preempt (LCFS-S, the default), block, replace (LCFS-W) or fcfs (FIFO): one, or one "
            "a node."
        ),
    ),
    click.option("--buffer", type=NUMBERS, help="The waiting places of fcfs: one, or one a node."),
    click.option("--loss", type=NUMBERS, help="The chance of erasure: one, or one a node."),
    changes,
)
seed = click.option(
    "--seed", type=COUNT, default=0, show_default=True, help="The random seed: key in Python."
)
paths = click.option("--paths", type=COUNT, help="Independent sample paths.")
device = click.option("--device", metavar="cpu|gpu", help="By default, the best that JAX finds.")
sizes = together(
    seed,
    paths,
    click.option(
        "--updates", type=COUNT, help="Updates on each path; chosen from the system if not given."
    ),
    device,
)
warmup = click.option(
    "--warmup", type=NUMBER, help="Time to discard first; chosen from the system if not given."
)
thresholds = click.option("--thresholds", type=NUMBERS, help="Ages x for which to give P(age > x).")
penalty = click.option(
    "--penalty", type=PENALTY, help=f"A cost of the age, to average over time: {_PENALTIES}."
)
points = together(
    thresholds,
    click.option(
        "--quantiles", type=NUMBERS, help="Levels of quantiles of the age, as in 0.5,0.99."
    ),
)
# The flags of the metrics that every system has. Each has the name of its metric's option.


def age_metrics(by_default: bool) -> Decorator:
    """The flags of the metrics that both a run and a log can give."""
    return together(
        click.option(
            "--variance/--no-variance", default=by_default, help="Give the variance of the age."
        ),
    )


precision = together(
    click.option(
        "--rtol", type=NUMBER, help="Add paths until each 95% interval is this tight, as in 0.001."
    ),
    click.option(
        "--max-paths", type=COUNT, default=1_000_000, show_default=True, help="The cap for --rtol."
    ),
)
controls = click.option(
    "--controls/--no-controls", default=True, help="Use control variates, or the plain average."
)
estimates = together(
    sizes,
    warmup,
    points,
    age_metrics(by_default=False),
    penalty,
    click.option("--versions", is_flag=True, help="Also estimate the version age."),
    controls,
    precision,
)
room = click.option(
    "--room", type=COUNT, help="The updates that a network's queue or pure delay holds at first."
)
node = click.option(
    "--node",
    metavar="NODE",
    help="A node's number as in the tables, or a place's name; by default the monitor.",
)
source = click.option("--source", metavar="NAME", help="The source, on a network that has several.")
spelling = together(
    click.option(
        "--decimal", metavar=".|,", help="The decimal mark, if the file does not show it."
    ),
    click.option(
        "--encoding", help="The file's code page, if it is neither Unicode nor Windows-1252."
    ),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")


def metric(names: str) -> Decorator:
    """The flags that pick one metric."""
    return together(
        click.option(
            "--metric", default="age", show_default=True, metavar="NAME", help=f"{names}."
        ),
        click.option("--threshold", type=NUMBER, help="The age x of the violation, P(age > x)."),
        click.option("--quantile", type=NUMBER, help="Take this quantile of the age instead."),
        penalty,
    )


def take_system(flags: dict[str, Any], content: dict[str, Any] | None = None) -> "System":
    """Remove the flags of ``line`` from ``flags``, and build the system that they describe."""
    from aoi_jax.files import line_file
    from aoi_jax.systems.line import Line

    files = [path for path in (flags.pop("file"), flags.pop("line")) if path is not None]
    given = {key: entry for key in line_file.KEYS if (entry := flags.pop(key)) is not None}
    arguments = line_file.parsed(given, ".")
    if len(files) > 1:
        raise ValueError("FILE and --line both name a line file. Give only one.")
    for key in line_file.KEYS[:2]:
        if key not in given and not files:
            raise ValueError(
                f"--{key.replace('_', '-')} is missing. Describe the line as in --arrival-rate 1 "
                "--service-rates 1,0.5,0.25, or name a line or network file."
            )
    system = read_system(files[0], content, arguments) if files else Line(**arguments)
    return with_changes(system, flags.pop("changes"))


def read_system(path: str, content: dict[str, Any] | None, arguments: dict[str, Any]) -> "System":
    """The line, the network or the SHS model in a file."""
    from aoi_jax.files import network_file

    content = read_file(path) if content is None else content
    if not is_model(content):
        return network_file.load_system(path, content, **arguments)
    from aoi_jax.shs.loading import from_content
    from aoi_jax.shs.protocols import as_protocol

    if arguments:
        name = next(iter(arguments))
        raise ValueError(f"{name} is about a line, and has no meaning for a model. Use --set.")
    return as_protocol(from_content(path, content, {}))


def read_file(path: str) -> dict[str, Any]:
    """The content of a TOML file of any kind."""
    from aoi_jax.checks import at
    from aoi_jax.files import reading

    with at(path):
        return reading.read_toml(path, None)


def is_model(content: dict[str, Any]) -> bool:
    """Whether a file holds an SHS model."""
    return bool(content.keys() & {"transitions", "states", "variables"})


def with_changes(system: "System", texts: Iterable[str], flag: str = "--set") -> "System":
    """The system after some NAME=VALUE."""
    from aoi_jax.files.changes import changed

    given = assignments(flag, texts, "mu_1=2")
    return changed(system, {name: value(text) for name, text in given.items()})


def take_node(flags: dict[str, Any], system: "System", default: Any = -1) -> Any:
    """Remove the node from ``flags``. Tables count a line's nodes from 1, and so does this flag."""
    node = flags.pop("node")
    if node is None or "node" not in system.entry_labels(0):
        return default if node is None else node
    (nodes,) = system.metric_shape
    if not (re.fullmatch(r"-?\d+", node.strip()) and 0 < abs(int(node)) <= nodes):
        raise ValueError(f"--node is {node!r}. Give a number from 1 to {nodes}, as in the tables.")
    return int(node) - (int(node) > 0)


def take_seed(flags: dict[str, Any]) -> int:
    """Remove the seed from ``flags``, and check it under its own name."""
    from aoi_jax import checks

    return checks.count("seed", flags.pop("seed"), 0, 2**64 - 1)
