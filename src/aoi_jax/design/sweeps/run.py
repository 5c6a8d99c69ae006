"""``sweep``: many systems in one call, batched by structure, and resumable from a file."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np

from aoi_jax import checks, waiting
from aoi_jax.arguments import Key
from aoi_jax.design.sweeps.cluster import results_file
from aoi_jax.design.sweeps.over import combinations
from aoi_jax.design.sweeps.records import Layout, Records
from aoi_jax.design.sweeps.result import Sweep
from aoi_jax.design.sweeps.rows import Rows
from aoi_jax.engines.runner import Progress, span
from aoi_jax.files.grid import Grid, as_grid
from aoi_jax.files.reading import FilePath
from aoi_jax.shs.model import Model
from aoi_jax.simulation.job import simulable
from aoi_jax.simulation.options import Options, RunOptions
from aoi_jax.systems.accept import Described, is_described
from aoi_jax.systems.channels.channel import Channel
from aoi_jax.systems.channels.policies import Policy
from aoi_jax.systems.line import Line
from aoi_jax.systems.network import Network


def sweep(
    grid: FilePath | Described | Channel | Callable[..., object] | Iterable[object],
    key: Key = 0,
    *,
    over: Mapping[str, Iterable[Any]] | None = None,
    exact: bool | Literal["only"] = False,
    policy: Policy | None = None,
    defaults: Line | Network | None = None,
    per_node: bool = False,
    output: FilePath | None = None,
    progress: waiting.Shown = None,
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
            With ``"only"`` nothing is simulated: each metric is exact, or NaN with a message.
        policy: The policy of channels that come without one.
        defaults: The line or network that a grid's columns change, as in ``load_grid``.
        per_node: Whether to give a record for each node or place, not only for the monitor.
        output: A CSV file to keep the results in. The same call again resumes from it. Under
            ``jax.distributed``, the first process keeps it.
        progress: As in ``simulate``.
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
        (grid.lines, key, options),
        "sweep runs its own loop. Under jit or grad, use jax.vmap of simulate.",
    )
    sizes = Options.of(**options)
    words = np.asarray(checks.seed_words(key))
    file = None if output is None else results_file(output, sizes.devices)
    solves = isinstance(exact, str) and bool(checks.choice("exact", exact, ["only"]))
    with (
        file.locked() if file else contextlib.nullcontext(),
        waiting.shown(progress, "sweeping") as report,
    ):
        format_1 = bool(file and file.is_format_1())
        sizes = dataclasses.replace(sizes, controls=sizes.controls and not format_1)
        rows = None if solves else Rows.of(grid, sizes)
        layout = Layout(
            bool(per_node), solves or checks.flag("exact", exact), swept, format_1, solves
        )
        kept = Records(grid, sizes, layout, file)
        resumed = kept.resume(words)
        pending = [row for row in range(len(grid.lines)) if row not in kept.figures]
        if rows is None:
            _solve(kept, pending, report)
        else:
            _simulate(kept, rows, pending, key, report)
    figures = kept.figures
    noted = [row for row in sorted(figures) if figures[row][0]["message"]]
    if noted:
        first = f"{grid.places[noted[0]]}: {figures[noted[0]][0]['message']}"
        count = f"{len(noted)} of {len(figures)} lines have a message in their row."
        checks.warn([f"{count} The first is {first}"])
    records = [kept.inputs[row] | one for row in sorted(figures) for one in figures[row]]
    return Sweep(records, resumed, tuple(list(kept.inputs[0])[: len(over or ())]))


def _simulate(
    kept: Records, rows: Rows, pending: list[int], key: Key, progress: Progress | None
) -> None:
    count = len(kept.grid.lines)
    if len(pending) > 1:
        waiting.expect(
            lambda: f"it simulates {len(pending):,} systems. Lower paths, or try exact='only'."
        )
    for batch in rows.batches(pending):
        done = len(kept.figures)
        outcome = rows.run(batch, key, span(progress, done / count, (done + len(batch)) / count))
        for index, row in enumerate(batch):
            kept.add(row, outcome, index)
        kept.save()


def _solve(kept: Records, pending: list[int], progress: Progress | None) -> None:
    waiting.expect(lambda: f"it solves {len(pending):,} systems. Take fewer, or smaller ones.")
    try:
        for row in pending:
            kept.add_solved(row)
            if progress:
                progress(len(kept.figures) / len(kept.grid.lines))
    finally:
        kept.save()


def _listed(grid: Any, defaults: Line | Network | None, policy: Policy | None) -> Grid:
    """A grid that was given row by row."""
    if is_described(grid) or callable(grid):
        raise ValueError('one system needs over=, as in over={"arrival_rate": [0.2, 0.5]}.')
    if isinstance(grid, list) and any(is_described(one) or isinstance(one, Model) for one in grid):
        grid = [simulable(one, policy) for one in grid]
    return as_grid(grid, defaults)
