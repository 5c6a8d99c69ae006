"""Derivatives by named numbers. ``sensitivity`` reports them, and ``tune`` follows them."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, is_traced, product, xp
from aoi_jax.arguments import Number, Penalty
from aoi_jax.engines.base import ARRAYS
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.simulation.batch import Batch
from aoi_jax.simulation.gradients import differences, directions
from aoi_jax.simulation.gradients.choice import Answer, Choice
from aoi_jax.simulation.gradients.slopes import Target, weighted
from aoi_jax.simulation.job import Job, Measured, Task
from aoi_jax.simulation.metrics import METRICS, USUAL
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.simulation.report import Report
from aoi_jax.systems.system import System

_JUMP = (
    "the {} jumps within two steps of {}, where fixed clocks or a policy's scores tie, so that "
    "derivative is given as NaN. Try a smaller step; exactly at a tie there is no derivative."
)


class Goal(NamedTuple):
    """A weighted sum of one metric over some flat indices of a system."""

    metric: str
    entries: Host
    weights: Host

    def target(self, system: System, engine: Engine) -> Target:
        """The same over the entries of an engine."""
        if (index := checks.first(np.setdiff1d(self.entries, engine.entries))) is not None:
            raise ValueError(
                f"{system.entry_name(int(index))} is always fresh, so no rate changes it. Choose "
                "another."
            )
        entries = np.array([np.flatnonzero(engine.entries == index)[0] for index in self.entries])
        weights = self.weights[:, None] if METRICS[self.metric].has_points else self.weights
        return Target(entries, weighted({self.metric: weights}), values=True)


def one_metric(
    system: System,
    metric: str | None,
    threshold: Number | None,
    quantile: float | None,
    penalty: Penalty | None,
    choices: Iterable[str] = METRICS,
) -> tuple[str, dict[str, Any]]:
    """The name of the metric that a question is about, and the options of a run that gives it."""
    offered = [
        name for name in choices if METRICS[name].option or name in (*USUAL, *system.own_metrics)
    ]
    name = checks.choice("metric", metric or system.headline, offered)
    for own, given in (("quantile", quantile), ("penalty", penalty)):
        name = own if name in ("age", system.headline) and given is not None else name
        if (name == own) != (given is not None):
            raise ValueError(
                f"metric={own!r} and the argument {own} go together. Give both, or neither."
            )
    if name == "violation" and threshold is None:
        raise ValueError("metric 'violation' needs a threshold: the age that must not be exceeded.")
    if name != "violation" and threshold is not None:
        raise ValueError(f"threshold has no meaning for {name!r}. Use metric='violation'.")
    value: Any = True if penalty is None else penalty
    if quantile is not None:
        value = [checks.fraction("quantile", quantile, "0.99")]
    if threshold is not None:
        age = checks.scalar("threshold", threshold)
        checks.require("threshold", age, checks.is_time, "finite and at least 0")
        value = age[None]
    option = METRICS[name].option
    return name, {option: value} if option else {}


@dataclasses.dataclass(frozen=True, eq=False)
class Derivatives(Task):
    """Differentiates a goal by some rates, and then along the directions that it is given."""

    metric: str
    target: Target
    choice: Choice
    wanted: Host  # (clocks,): the rates
    position: dict[str, int]  # of each name among the derivatives

    def pilot_runner(self, job: Job) -> Runner:
        return self._choice(job.engine, job.options).first_runner

    def measure(self, batch: Batch, progress: Progress | None, *arguments: Any) -> Measured:
        (along,) = arguments
        answer = self._choice(batch.engine, batch.options).run(batch, self.target, along, progress)
        assert answer.values is not None
        values = answer.values._replace(
            starts=xp.maximum(answer.values.starts, answer.slopes.starts.max()),
            updates=answer.plan.window,
        )
        return Measured(values, answer._replace(values=None))

    def cautions(self, row: Report, measured: Measured) -> list[str]:
        slopes = measured.findings.slopes.mean
        stepped = self.choice.differenced.size or len(slopes) > len(self.wanted)
        messages = row.run_cautions(measured.estimates, self.choice.step if stepped else None)
        if (index := checks.first(np.flatnonzero(np.isnan(slopes)).tolist())) is not None:
            names = {place: name for name, place in self.position.items()}
            number = names.get(index) or f"the rate of {row.system.clock_name(index)}"
            messages.append(_JUMP.format(self.metric, number))
        return messages

    def runs(self, others: int) -> float:
        """About how many runs it takes, with so many further directions."""
        stepped = others + len(self.choice.differenced) * (not self.choice.gates)
        return len(differences.OFFSETS) * stepped + 1

    def read(self, outcome: Outcome) -> tuple[Array, Array]:
        """The derivatives by the rates and then by the other names, and their errors.

        A rate that was not asked for gets NaN.
        """
        answer: Answer = outcome.findings
        others = (0, len(answer.slopes.mean) - len(self.wanted))
        unit = xp.pad(xp.where(self.wanted, outcome.numbers.rates[0], 1), others, constant_values=1)
        asked = np.pad(self.wanted, others, constant_values=True)
        mean, stderr = (xp.where(asked, part[:, 0] / unit, np.nan) for part in answer.slopes[:2])
        return mean, stderr

    def _choice(self, engine: Engine, options: Options) -> Choice:
        """The job's engine may have grown since the choice was made."""
        return dataclasses.replace(self.choice, engine=engine, options=options)


def derivatives(
    job: Job,
    goal: Goal,
    names: Sequence[str] | None,
    estimator: str = "auto",
    step: float = differences.DEFAULT_STEP,
) -> tuple[Derivatives, Array]:
    """The task for some of a system's ``params``, or with None for every rate; and its argument."""
    system = job.systems[0]
    target = goal.target(system, job.engine)
    wanted = np.full(len(job.engine.clocks), names is None)
    position = {}
    others: list[Array] = []
    for name in names or ():
        places = system.places_of(name)
        if name in system.rate_names and [array for array, _ in places] == ["rates"]:
            ((_, position[name]),) = places
            wanted[position[name]] = True
            continue
        if not has_room(job, name):
            raise ValueError(directions.at_the_edge(f"{name} is {system.params[name]:g}, which is"))
        position[name] = len(wanted) + len(others)
        others.append(_direction(job, name))
    only_age = goal.metric == "age"
    choice = Choice.of(
        job.engine,
        job.options,
        only_age,
        target.entries,
        estimator,
        step,
        wanted,
        system.clock_name,
    )
    along = xp.concatenate([directions.units(job.numbers, []), *others])
    return Derivatives(goal.metric, target, choice, wanted, position), along


def has_room(job: Job, name: str) -> bool:
    """Whether a named number can take steps to both sides, as far as is known."""
    direction = _direction(job, name)
    if is_traced(job.numbers[: len(ARRAYS)], direction):
        return True
    return bool(0 < directions.scales(job.engine, job.numbers, direction)[0] < np.inf)


def _direction(job: Job, name: str) -> Array:
    """(1, ·): how the vector of all numbers moves with a named one."""
    places = job.systems[0].places_of(name)
    moves = xp.asarray(list(places.values()), float).reshape(1, -1)
    return product(moves, directions.units(job.numbers, list(places)))
