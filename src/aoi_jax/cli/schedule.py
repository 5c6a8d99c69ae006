"""``aoi-jax schedule``."""

import contextlib
import re
import warnings
from typing import TYPE_CHECKING, Any

import click

from aoi_jax.cli import options, output, plot, runtime

if TYPE_CHECKING:
    from aoi_jax.systems.channels.channel import Channel
    from aoi_jax.systems.channels.policies import Policy


@click.command("schedule", cls=runtime.Command)
@click.argument("file", required=False)
@click.option("--success", type=options.NUMBERS, help="Each source's chance of getting through.")
@click.option(
    "--weights", type=options.NUMBERS, help="The weight of each source's age: one, or one a source."
)
@click.option(
    "--arrivals",
    type=options.NUMBERS,
    help="The chance of a new sample in a slot; at will if not given.",
)
@click.option("--senders", type=options.COUNT, help="How many may send in one slot; 1 by default.")
@click.option(
    "--conflicts", type=options.NAMES, help="Pairs that cannot send together, from 0: 0-1,1-2."
)
@click.option("--burst", type=options.NUMBERS, help="The mean length of a run of bad slots.")
@options.penalty
@click.option(
    "--budget", type=options.NUMBER, help="The transmissions a slot that optimal may use."
)
@click.option(
    "--policies",
    "--policy",
    "policy",
    type=options.NAMES,
    multiple=True,
    help=(
        "Of round-robin, randomized, max-age, max-weight, whittle (by default these), optimal, "
        "and aloha:P[:THRESHOLD]."
    ),
)
@options.seed
@options.paths
@click.option(
    "--slots", type=options.COUNT, help="Slots on each path; chosen from the channel if not given."
)
@options.device
@options.warmup
@options.points
@options.age_metrics(by_default=False)
@options.precision
@click.option("--plot", "figure", metavar="FILE", help="Also draw the costs beside the bound.")
@options.as_json
def command(policy: Any, figure: str | None, as_json: bool, **flags: Any) -> None:
    """Compare scheduling policies on a slotted channel.

    FILE or the flags describe the channel. The cost is the mean of weight times age, in slots, or
    of weight times its penalty. --json has every source's metrics.

    \b
    Example:
      aoi-jax schedule --success 0.9,0.6,0.3 --weights 1,2,1
    """
    import numpy as np

    from aoi_jax import slotted
    from aoi_jax.checks import at
    from aoi_jax.engines.runner import part
    from aoi_jax.simulation.metrics import USUAL
    from aoi_jax.systems.channels.policies import name_of
    from aoi_jax.tables import Table

    drawing = figure and plot.canvas(figure, "--plot")
    channel = _take_channel(flags)
    budget = flags.pop("budget")
    names = [name for listed in policy for name in listed] or _usual_policies(channel)
    if budget is not None and "optimal" not in names:
        raise ValueError("--budget is for the optimal policy. Add --policies optimal.")
    policies = [_policy(name, channel, budget) for name in names]
    seed = options.take_seed(flags)
    runs = []
    exact = []
    try:
        bound = float(slotted.lower_bound(channel))
    except ValueError:
        bound = np.nan
    with runtime.progress_bar("scheduling") as progress:
        for index, (own, cost) in enumerate(policies):
            with at(name_of(own)):
                runs.append(
                    slotted.simulate(
                        channel, own, seed, progress=part(progress, index, len(policies)), **flags
                    )
                )
            exact.append(cost)
    if drawing:
        drawing[0].policies(runs, drawing[1]).figure.savefig(figure, dpi=150)
    if as_json:
        found = [
            {"policy": run.policy, "cost": run.cost, "exact_cost": cost, **run.estimates()}
            | {
                name: getattr(run, name)
                for name in ("paths", "slots", "warmup", "rtol_reached", "devices")
            }
            for run, cost in zip(runs, exact, strict=True)
        ]
        output.print_json(
            {
                "policies": found,
                "lower_bound": bound,
                "channel": vars(channel),
                "settings": flags,
                "seed": seed,
            }
        )
        return
    about_bound = f"the lower bound is {bound:.7g}" if bound > 0 else "no lower bound is known"
    table = Table.labelled(
        ({"policy": run.policy} for run in runs),
        f"mean ± standard error, in slots; {about_bound}",
    )
    table.add("cost", "cost", [run.cost for run in runs])
    table.add("exact", "exact cost", ["" if cost is None else f"{cost:.7g}" for cost in exact])
    if bound > 0:
        table.add("ratio", "over the bound", [run.cost.mean / bound for run in runs], ".3f")
    output.print_table(
        table.add("worst", "largest age", [run.age[np.argmax(run.age.mean)] for run in runs])
    )
    for run in runs:
        if len(run.estimates()) > len(USUAL) + len(slotted.Scheduled.own_metrics):
            output.echo(f"\n{run}")


def _take_channel(flags: dict[str, Any]) -> Any:
    from aoi_jax import slotted
    from aoi_jax.files.channel_file import KEYS

    path = flags.pop("file")
    given = {name: value for name in KEYS if (value := flags.pop(name)) is not None}
    if "conflicts" in given:
        if not all(re.fullmatch(r"\d+-\d+", pair) for pair in given["conflicts"]):
            raise ValueError("--conflicts takes pairs of sources, as in 0-1,1-2.")
        given["conflicts"] = [tuple(map(int, pair.split("-"))) for pair in given["conflicts"]]
    if path is None and "success" not in given:
        raise ValueError("--success is missing. Give it as in 0.9,0.6,0.3, or name a channel file.")
    return slotted.Channel(**given) if path is None else slotted.load(path, **given)


def _usual_policies(channel: "Channel") -> list[str]:
    """The named policies that have a form for this channel."""
    from aoi_jax import slotted
    from aoi_jax.engines.slots.compiling import compiled

    found = []
    for name in slotted.POLICIES:
        try:
            compiled(slotted.Scheduled(channel, name))
        except ValueError as error:
            warnings.warn(f"{name} is left out: {error}", stacklevel=1)
        else:
            found.append(name)
    return found


def _policy(name: str, channel: "Channel", budget: float | None) -> tuple[Any, float | None]:
    """The policy that a name stands for, and its exact cost if it has one."""
    from aoi_jax import slotted
    from aoi_jax.systems.channels.policies import name_of

    word, *numbers = re.split(r"\s*[:(,]\s*", name.strip().lower().removesuffix(")"))
    if word == "optimal":
        best = slotted.optimal(channel, budget=budget)
        return best.policy, best.cost
    if word == "aloha" and len(numbers) <= 2:
        policy: Policy = slotted.Aloha(*map(options.number, numbers or [f"1/{channel.sources}"]))
    else:
        policy = name_of(name)
    with contextlib.suppress(ValueError):
        return policy, float(slotted.exact_cost(channel, policy))
    return policy, None
