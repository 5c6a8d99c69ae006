"""``sweep``: many lines in one call, batched by structure, and resumable from a file."""

import collections
import dataclasses
import hashlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from aoi_jax._jax import devices, random
from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.files import columns, results
from aoi_jax.files.columns import Record
from aoi_jax.files.grid import Grid, as_grid
from aoi_jax.files.reading import FilePath, at
from aoi_jax.model import checks, text
from aoi_jax.model.distributions import Empirical
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.status import Status
from aoi_jax.simulation import metrics, outcome, report, tails
from aoi_jax.simulation.batch import DEFAULT_MAX_PATHS, Numbers, Settings
from aoi_jax.simulation.plan import DEFAULT_UPDATES, in_range, make_plan
from aoi_jax.simulation.runner import Progress, Runner
from aoi_jax.simulation.tandem.layout import Layout

_BATCH_TOTALS = 2**22  # paths' totals that a batch may hold at once


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The result of ``sweep``. Its estimates have one entry a record.

    Attributes:
        records: A dict for each line, or for each node of each line, with the columns of the CSV.
        resumed: How many lines came from the output of an earlier run.
    """

    records: list[Record]
    resumed: int

    def estimate(self, name: str) -> Estimate:
        """A column with its standard errors, such as ``age_variance`` or ``violation_8``."""
        names = [key.removesuffix("_stderr") for key in self.records[0] if key.endswith("_stderr")]
        name = checks.choice("metric", name, names)
        mean, stderr, dof = (
            np.array([record[key] for record in self.records])
            for key in (name, f"{name}_stderr", "dof")
        )
        return Estimate(mean, stderr, int(dof.min()))

    @property
    def age(self) -> Estimate:
        """The mean age."""
        return self.estimate("age")

    @property
    def peak_age(self) -> Estimate:
        """The mean peak age."""
        return self.estimate("peak_age")

    @property
    def throughput(self) -> Estimate:
        """The throughput."""
        return self.estimate("throughput")

    @property
    def delay(self) -> Estimate:
        """The mean delay."""
        return self.estimate("delay")

    def to_pandas(self) -> Any:
        """The records as a DataFrame."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas. Install it, or use .records.") from None
        return pandas.DataFrame(self.records)

    def __len__(self) -> int:
        return len(self.records)

    def __repr__(self) -> str:
        def row(index: int) -> list[str]:
            record = self.records[index]
            cells = (text.plus_minus(record[n], record[f"{n}_stderr"]) for n in metrics.DEFAULT)
            return [str(record["row"]), str(record["node"]), *cells, record["status"]]

        return text.table(["row", "node", *metrics.DEFAULT, "status"], len(self), row)


def sweep(
    grid: Any,
    key: Any = 0,
    *,
    paths: int | None = None,
    updates: int | None = None,
    warmup: float | None = None,
    thresholds: Any = None,
    variance: bool = False,
    rtol: float | None = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    per_node: bool = False,
    output: FilePath | None = None,
    device: Any = None,
    progress: Progress | None = None,
) -> Sweep:
    """Simulate many lines, each with its own independent random numbers.

    A line without a steady state gets NaN, a ``status`` and a ``message``; the others still run.

    Args:
        grid: A list of lines, the path of a CSV grid, the result of ``load_grid``, or a DataFrame
            or list of dicts with a grid's columns.
        key, paths, updates, warmup, thresholds, variance, rtol, max_paths, device, progress: As in
            ``simulate``, for each line.
        per_node: Whether to give a record for each node, not only for the monitor.
        output: A CSV file to keep the results in. The same call again resumes from it.

    >>> from aoi_jax import Line
    >>> sweep([Line(1.0, [1.0, 0.5, 0.25]), Line(2.0, [1.0, 1.0, 1.0])]).age.mean.round(1)
    array([8. , 3.5])
    """
    grid = as_grid(grid)
    if is_traced(grid.lines, key, warmup, thresholds):
        raise ValueError("sweep runs its own loop. Under jit or grad, use jax.vmap of simulate.")
    settings = Settings.of(paths, updates, variance, rtol, max_paths, device)
    if output is not None and devices.spans_hosts(settings.devices):
        raise ValueError(
            "output cannot be shared by several hosts. Save the records on one of them."
        )
    words = np.asarray(checks.seed_words(key))
    rows, groups = _checked_rows(grid, settings, thresholds, warmup)
    thresholds = rows[0].thresholds[0].tolist()
    if len(set(thresholds)) < len(thresholds):
        raise ValueError("thresholds holds a value twice. Give each once.")
    names = columns.metric_names(
        metrics.DEFAULT + ("age_variance",) * settings.variance, thresholds
    )
    headings = columns.figure_columns(names, adaptive=rtol is not None)
    inputs = columns.grid_records(grid, headings)
    figures: dict[int, list[Record]] = collections.defaultdict(list)
    file = None
    if output is not None:
        identity = _identity(grid, inputs, settings, words, rows[0], bool(per_node))
        file = results.ResultsFile(output, identity)
        for cells in file.finished():
            figures[int(cells["row"]) - 1].append(columns.parse_figures(cells, headings))
    resumed, written = len(figures), {-1: results.csv_lines([[*inputs[0], *headings]])}

    def save() -> None:
        if file is not None:
            for row in figures.keys() - written.keys():
                records = ([*inputs[row].values(), *record.values()] for record in figures[row])
                written[row] = results.csv_lines(records)
            file.write("".join(written[row] for row in sorted(written)))

    save()  # at once, so that an output that cannot be written costs no run
    for layout, members in groups.items():
        runner = settings.runner(layout, rows[members[0]], copies=len(members))
        for batch in _batches(
            [row for row in members if row not in figures], layout, settings, rows[0]
        ):

            def advance(done: float, size: int = len(batch)) -> None:
                if progress:
                    progress((len(figures) + done * size) / len(rows))

            numbers, seeds = _stacked(rows, batch), random.row_seeds(words, np.array(batch))
            found = _run(layout, numbers, settings, runner, seeds, bool(per_node), advance)
            for row, records in zip(batch, found, strict=True):
                figures[row] = [dict(zip(headings, record, strict=True)) for record in records]
            save()

    noted = [row for row in sorted(figures) if figures[row][0]["message"]]
    if noted:
        first = f"{grid.places[noted[0]]}: {figures[noted[0]][0]['message']}"
        caution = (
            f"{len(noted)} of {len(rows)} lines have a message in their row. The first is {first}"
        )
        report.announce(None, [caution], depth=1)
    return Sweep([inputs[row] | one for row in sorted(figures) for one in figures[row]], resumed)


def _checked_rows(
    grid: Grid, settings: Settings, thresholds: Any, warmup: Any
) -> tuple[list[Numbers], dict[Layout, list[int]]]:
    """The numbers of each line, and the lines that share each layout."""
    rows: list[Numbers] = []
    groups: dict[Layout, list[int]] = {}
    for line, place in zip(grid.lines, grid.places, strict=True):
        with at(place):
            numbers, layout = Numbers.of(line, thresholds, warmup), Layout.of(line)
            if layout not in groups:
                tails.require_means(layout, settings.variance)
        groups.setdefault(layout, []).append(len(rows))
        rows.append(numbers)
    for members in groups.values():
        for row in np.array(members)[~in_range(_stacked(rows, members))]:
            raise ValueError(f"{grid.places[row]}: {report.out_of_range(rows[row])}")
    return rows, groups


def _stacked(rows: list[Numbers], chosen: list[int]) -> Numbers:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *(rows[row] for row in chosen))


def _identity(
    grid: Grid, inputs: list[Record], settings: Settings, words: Array, row: Numbers, per_node: bool
) -> dict[str, Any]:
    """All that the results depend on. Resume states hold it, so its form must not change."""
    digest = hashlib.sha256(json.dumps(inputs).encode())
    for line in grid.lines:
        for shape in (line.arrivals, *line.service):
            if isinstance(shape, Empirical):
                digest.update(shape.samples.astype("<f8").tobytes())
    return {
        "grid": digest.hexdigest(),
        "seed": int(words[0]) << 32 | int(words[1]),
        **{
            name: getattr(settings, name)
            for name in ("paths", "updates", "variance", "rtol", "max_paths")
        },
        "warmup": None if row.warmup is None else float(row.warmup[0]),
        "thresholds": row.thresholds[0].tolist(),
        "per_node": per_node,
    }


def _batches(
    rows: list[int], layout: Layout, settings: Settings, sample: Numbers
) -> Iterator[list[int]]:
    """Enough rows to fill the devices for a second or so, so that a kill loses little."""
    workers = len(settings.devices) * devices.threads(settings.devices)
    budget = 4 * workers * devices.tuning(settings.devices[0].platform).effort
    effort = settings.paths * (settings.updates or DEFAULT_UPDATES) * layout.nodes**0.5
    groups = outcome.groups_for(layout, sample, settings, settings.max_paths)
    totals = groups * layout.nodes * (4 + sample.thresholds.size)
    size = max(1, int(min(budget / effort, _BATCH_TOTALS / totals)))
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _run(
    layout: Layout,
    numbers: Numbers,
    settings: Settings,
    runner: Runner,
    seeds: Array,
    per_node: bool,
    progress: Progress,
) -> Iterator[list[list[Any]]]:
    """For each row of a batch, the values of ``figure_columns`` at each node that is wanted."""
    with np.errstate(all="ignore"):
        plan = make_plan(layout, numbers, settings, runner)
        result = outcome.run(layout, numbers, settings, runner, plan, seeds, progress)
    shape = (len(seeds), layout.nodes, -1)
    pairs = [
        np.stack([mean, result.stderrs[name]], -1).reshape(shape)
        for name, mean in result.means.items()
    ]
    table, where = np.concatenate(pairs, -1), " ".join(devices.names(settings.devices))
    runs = plan.runs
    for row, status in enumerate(result.status.tolist()):
        message = report.failure(numbers, plan, status, row) or " ".join(
            report.plan_cautions(numbers, plan, row)
            + report.run_cautions(layout, settings, result, row)
        )
        paths, ran = int(result.paths[row]), bool(runs[row])
        shared = [
            outcome.groups_for(layout, numbers, settings, paths) - 1,
            paths * ran,
            int(result.updates[row]) if ran else 0,
            float(result.warmup[row]) if ran else 0.0,
            *([] if settings.rtol is None else [bool(result.precision[row] <= settings.rtol)]),
            Status(status).name.lower(),
            message,
            where,
        ]
        nodes = range(0 if per_node else layout.nodes - 1, layout.nodes)
        yield [[node + 1, *table[row, node].tolist(), *shared] for node in nodes]
