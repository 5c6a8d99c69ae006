"""``sweep``: many systems in one call, batched by structure, and resumable from a file."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

import numpy as np

from aoi_jax._jax import random
from aoi_jax.engines.runner import Progress
from aoi_jax.files.grid import Grid, as_grid
from aoi_jax.files.reading import FilePath
from aoi_jax.model import checks
from aoi_jax.model.arguments import Key
from aoi_jax.model.channel import Channel
from aoi_jax.model.line import Line
from aoi_jax.model.network import Network
from aoi_jax.model.system import System
from aoi_jax.simulation.options import Options, RunOptions
from aoi_jax.slotted import run as slotted
from aoi_jax.slotted.policies import Policy
from aoi_jax.slotted.scheduled import Scheduled, scheduled
from aoi_jax.sweeps.channels import ChannelRows
from aoi_jax.sweeps.cluster import results_file
from aoi_jax.sweeps.over import combinations
from aoi_jax.sweeps.records import Layout, Records
from aoi_jax.sweeps.result import Sweep
from aoi_jax.sweeps.rows import Rows


def sweep(
    grid: FilePath | System | Channel | Callable[..., object] | Iterable[object],
    key: Key = 0,
    *,
    over: Mapping[str, Iterable[Any]] | None = None,
    exact: bool = False,
    policy: Policy | None = None,
    defaults: Line | Network | None = None,
    per_node: bool = False,
    output: FilePath | None = None,
    progress: Progress | None = None,
    **options: Unpack[RunOptions],
) -> Sweep:
    """Simulate many systems, each with its own independent random numbers.

    One without a steady state gets NaN, a ``status`` and a ``message``; the others still run.

    Args:
        grid: With ``over``: one system, a slotted channel, or a function that builds either.
            Without it: a list of systems, the path of a CSV grid, the result of ``load_grid``, or
            a DataFrame or list of dicts with a grid's columns.
        key: A JAX key or an int seed.
        over: Lists of values, of which every combination is a row; the last name varies fastest.
            A name is one of the system's ``params``, an argument such as ``discipline`` or
            ``buffer_2``, a channel's ``policy``, or an argument of the function.
        exact: Whether to add ``age_exact`` and the like, where an exact answer is quick to find.
        policy: The policy of channels that come without one.
        defaults: The line or network that a grid's columns change, as in ``load_grid``.
        per_node: Whether to give a record for each node or place, not only for the monitor.
        output: A CSV file to keep the results in. The same call again resumes from it. Under
            ``jax.distributed``, the first process keeps it.
        progress: Called now and then with the fraction done.
        options: Those of ``simulate``, which hold for each row.

    Raises:
        ValueError: For a bad row, before any runs, and for an output that is another sweep's or
            is being written.

    >>> sweep([Line(1.0, [1.0, 0.5, 0.25]), Line(2.0, [1.0, 1.0, 1.0])]).age.mean.round(1)
    array([8. , 3.5])
    """
    swept = over is not None
    grid = combinations(grid, over, policy) if over is not None else _listed(grid, defaults, policy)
    checks.require_concrete(
        ([one for one in grid.lines if isinstance(one, System)], key, options),
        "sweep runs its own loop. Under jit or grad, use jax.vmap of simulate.",
    )
    sizes, words = Options.given(options), np.asarray(checks.seed_words(key))
    thresholds, warmup = options.get("thresholds"), options.get("warmup")
    file = None if output is None else results_file(output, sizes.devices)
    with file.locked() if file else contextlib.nullcontext():
        format_1 = bool(file and file.is_format_1())
        sizes = dataclasses.replace(sizes, controls=sizes.controls and not format_1)
        rows: Rows | ChannelRows
        if all(isinstance(one, Scheduled) for one in grid.lines):
            if sizes.penalty or sizes.versions:
                raise ValueError("a channel has no version age, and takes its penalty itself.")
            rows = ChannelRows(grid.lines, sizes, slotted.numbers_of(thresholds, warmup, key))
        else:
            rows = Rows.of(grid, sizes, thresholds, warmup)
        kept = Records(
            grid,
            rows,
            sizes,
            Layout(bool(per_node), checks.flag("exact", exact), swept, format_1),
            file,
        )
        resumed = kept.resume(words)
        for batch in rows.batches(
            [row for row in range(len(grid.lines)) if row not in kept.figures]
        ):

            def advance(done: float, size: int = len(batch)) -> None:
                if progress:
                    progress((len(kept.figures) + done * size) / len(grid.lines))

            seeds = random.row_seeds(words, np.array(batch))
            for row, records in zip(
                batch, rows.run(batch, seeds, bool(per_node), advance), strict=True
            ):
                kept.add(row, records)
            kept.save()
    figures = kept.figures
    noted = [row for row in sorted(figures) if figures[row][0]["message"]]
    if noted:
        first = f"{grid.places[noted[0]]}: {figures[noted[0]][0]['message']}"
        count = f"{len(noted)} of {len(figures)} lines have a message in their row."
        checks.warn([f"{count} The first is {first}"], depth=1)
    records = [kept.inputs[row] | one for row in sorted(figures) for one in figures[row]]
    return Sweep(records, resumed, tuple(list(kept.inputs[0])[: len(over or ())]))


def _listed(grid: Any, defaults: Line | Network | None, policy: Policy | None) -> Grid:
    """A grid that was given row by row."""
    if isinstance(grid, System | Channel) or callable(grid):
        raise ValueError('one system needs over=, as in over={"arrival_rate": [0.2, 0.5]}.')
    if isinstance(grid, list) and grid and all(scheduled(one, policy) for one in grid):
        pairs: list[Any] = [scheduled(one, policy) for one in grid]
        return Grid(pairs, [{} for _ in grid], [f"row {row}" for row in range(1, len(grid) + 1)])
    return as_grid(grid, defaults)
