"""The rows of a sweep: checked, grouped by engine, and run in batches."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax import devices
from aoi_jax._jax.tracing import tree_map
from aoi_jax.arguments import Key
from aoi_jax.engines.choice import Parted
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Progress
from aoi_jax.files.grid import Grid
from aoi_jax.simulation import report
from aoi_jax.simulation.job import checked_row, prepare
from aoi_jax.simulation.options import DEFAULT_UPDATES, Options
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.simulation.plan import in_range
from aoi_jax.systems.system import System

_BATCH_TOTALS = 2**22  # paths' totals that a batch may hold at once


class Rows(NamedTuple):
    """The checked rows of a grid."""

    systems: list[System]
    options: Options
    parts: list[Parted]
    groups: dict[Engine, list[int]]  # the rows that share each engine

    @classmethod
    def of(cls, grid: Grid, options: Options) -> "Rows":
        """Check every row before any runs."""
        if len({type(system) for system in grid.lines}) > 1:
            raise ValueError(
                "the grid mixes lines and networks, or other kinds of system. Convert each line "
                "with to_network()."
            )
        rows = cls(grid.lines, options, [], {})
        engines: dict[Engine, Engine] = {}  # the first of some equal ones, which keeps their tables
        for row, (system, place) in enumerate(zip(grid.lines, grid.places, strict=True)):
            with checks.at(place):
                rows.parts.append(checked_row(system, options, engines))
            rows.groups.setdefault(rows.parts[row].engine, []).append(row)
        for engine, members in rows.groups.items():
            stacked = tree_map(
                lambda *parts: np.concatenate(parts), *(rows.parts[row].numbers for row in members)
            )
            if (bad := checks.first(np.array(members)[~in_range(engine, stacked)])) is not None:
                raise ValueError(
                    f"{grid.places[bad]}: {report.out_of_range(grid.lines[bad], engine)}"
                )
        return rows

    def batches(self, rows: list[int]) -> Iterator[list[int]]:
        """Enough rows of one engine for a second or so, so that a kill loses little."""
        pending = set(rows)
        for engine, members in self.groups.items():
            chosen = [row for row in members if row in pending]
            size = self._batch_size(engine)
            yield from (chosen[first : first + size] for first in range(0, len(chosen), size))

    def _batch_size(self, engine: Engine) -> int:
        options = self.options
        wanted = options.wanted(engine)
        entries = len(engine.entries)
        workers = len(options.devices) * devices.threads(options.devices)
        budget = 4 * workers * devices.tuning(options.devices[0].platform).effort
        effort = options.paths * (options.updates or DEFAULT_UPDATES) * entries**0.5
        totals = options.groups(engine, wanted, options.max_paths) * entries * (1 + wanted.rows)
        return max(1, int(min(budget / effort, _BATCH_TOTALS / totals)))

    def run(self, chosen: list[int], key: Key, progress: Progress | None) -> Outcome:
        """Run a batch. Each row takes the stream of random numbers that has its number."""
        systems = [self.systems[row] for row in chosen]
        parts = [self.parts[row] for row in chosen]
        job = prepare(systems, self.options, key, streams=chosen, rows=parts)
        job = dataclasses.replace(job, rows_in_all=len(self.groups[job.engine]))
        return job.attempt(progress=progress)
