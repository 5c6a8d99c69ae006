"""A schedule of a system's numbers, as the stages between its changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host, tree_map
from aoi_jax.engines import pausing
from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.choice import parted
from aoi_jax.engines.engine import Engine
from aoi_jax.systems.system import System

MAX_STAGES = 2000
_STOPPED = 1e-100  # of its usual rate: a clock this slow keeps its work, and never ends


class Stages(NamedTuple):
    """The system from each of some times on."""

    starts: Host  # the first is 0
    systems: list[System]
    typical: System  # at the mean of each number, so that all that ever happens can happen in it

    @classmethod
    def of(cls, system: System, schedule: Mapping[str, Any] | None) -> "Stages":
        """Check a schedule. Before its first time, a number is the system's own."""
        if not isinstance(schedule := {} if schedule is None else schedule, Mapping):
            raise ValueError("schedule must be a dict, as in {'mu_1': ([0, 10], [1.0, 0.5])}.")
        given = {name: _steps(system, name, pair) for name, pair in schedule.items()}
        starts = np.unique(np.concatenate([[0], *(times for times, _ in given.values())]))
        checks.count("the number of times in the schedule", len(starts), 1, MAX_STAGES)
        values = {
            name: np.append(system.params[name], own)[np.searchsorted(times, starts, "right")]
            for name, (times, own) in given.items()
        }
        means = {name: own.mean() for name, own in values.items()}
        for name in (name for name in values if name in system.rate_names and not means[name]):
            means[name] = system.params[name]
        typical = system.with_params(means)
        for name in (
            name for name in values if any(a == "rates" for a, _ in typical.places_of(name))
        ):
            values[name] = np.where(values[name] == 0, _STOPPED * means[name], values[name])
        systems = []
        for stage, start in enumerate(starts):
            with checks.at(f"the schedule at the time {start:g}"):
                systems.append(system.with_params({n: own[stage] for n, own in values.items()}))
                if systems[-1].rate_names != typical.rate_names:
                    raise ValueError("a rate becomes 0 or inf by its expression. Keep it between.")
        return cls(starts, systems, typical)

    def inputs(self, engine: Engine) -> PathInputs:
        """With the stage as the first axis, and all in the typical system's unit of time."""
        usual = pausing.inputs_of(engine, parted(self.typical, on_events=True).numbers)

        def of_stage(system: System) -> PathInputs:
            numbers = tree_map(lambda array: array[0], parted(system, on_events=True).numbers)
            means = np.where(engine.clocks.running, 1 / (numbers.rates * usual.unit), 1)
            return usual._replace(
                means=means,
                loss=numbers.loss,
                chances=numbers.chances,
                shapes=numbers.shapes,
                levels=numbers.levels / usual.unit,
                # A network's ties are judged by its longest period, which may now be endless.
                tolerance=usual.tolerance * min(1, 1e3 * usual.means.max() / means.max()),
            )

        return tree_map(lambda *fields: np.stack(fields), *map(of_stage, self.systems))


def _steps(system: System, name: str, pair: Any) -> tuple[Host, Host]:
    if name not in system.params:
        raise checks.unknown("parameter", name, list(system.params))
    with checks.at(f"the schedule of {name}"):
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError("it must be (times, values), as in ([0, 10], [2.0, 0.25]).")
        times = np.asarray(checks.times("times", pair[0]))
        values = np.asarray(checks.times("values", pair[1]))
        if len(times) != len(values) or (np.diff(times) <= 0).any():
            raise ValueError("give times that rise, and one value for each.")
    return times, values
