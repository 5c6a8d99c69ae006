"""The records of a sweep so far, and the file that keeps them."""

import collections
import functools
import hashlib
import json
import math
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array
from aoi_jax.engines.slots.compiling import compiled
from aoi_jax.exact.front import known, solved
from aoi_jax.files import columns, network_file, results
from aoi_jax.files.columns import Record
from aoi_jax.files.grid import Grid
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.simulation.result import flat
from aoi_jax.status import Status
from aoi_jax.systems.channels.channel import penalties_at
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.distributions import Empirical
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import System

_WITHOUT_A_RUN = (Status.INVALID, Status.TOO_LONG, Status.UNSTABLE, Status.SILENT)


class Layout(NamedTuple):
    """What decides the rows and the columns of the results, besides the metrics."""

    per_node: bool
    exact: bool
    swept: bool  # whether the labels are swept values
    format_1: bool
    solves: bool = False  # whether every figure is exact


class Records:
    """A record is a row's ``inputs``, and then the ``figures`` of one of its entries."""

    def __init__(
        self, grid: Grid, options: Options, layout: Layout, file: results.ResultsFile | None
    ) -> None:
        self.grid = grid
        self.options = options
        self.layout = layout
        self.file = file
        self.metrics = options.for_system(grid.lines[0]).metrics
        self.thresholds = np.asarray(options.thresholds)
        self.columns: dict[str, list[str]] = {}
        for metric in self.metrics:
            points = metric.exact_query(self.thresholds)[1] if metric.has_points else None
            keys = [key for key, _, _ in metric.columns(points)]
            if len(set(keys)) < len(keys):
                raise ValueError(f"{metric.option} holds a value twice. Give each once.")
            self.columns[metric.name] = keys
        self.headings = columns.figure_columns(
            list(grid.lines[0].entry_labels(0)),
            [key for keys in self.columns.values() for key in keys],
            options.rtol is not None,
            not layout.format_1,
            layout.exact,
        )
        self.inputs = columns.grid_records(grid, self.headings, layout.swept)
        self.figures: dict[int, list[Record]] = collections.defaultdict(list)
        self.written = {-1: results.csv_lines([[*self.inputs[0], *self.headings]])}

    def resume(self, words: Array) -> int:
        """Take over the rows of an earlier run, and count them."""
        if self.file is not None:
            for cells in self.file.finished(self._identity(words)):
                self.figures[int(cells["row"]) - 1].append(
                    columns.parse_figures(cells, self.headings)
                )
            for row, records in self.figures.items():  # the file holds names as a spreadsheet needs
                for record, entry in zip(records, self._entries(row), strict=True):
                    record.update(self.grid.lines[row].entry_labels(entry))
        self.save()  # at once, so that an output that cannot be written costs no run
        return len(self.figures)

    def add(self, row: int, outcome: Outcome, index: int) -> None:
        """Keep the records of a row, which has run as the row ``index`` of a job."""
        system = self.grid.lines[row]
        about = outcome.about(index)
        if about["status"] in _WITHOUT_A_RUN:
            about |= {"paths": 0, "updates": 0, "warmup": 0.0}
        about |= {
            "dof": outcome.dof(index),
            "warmup": float(about["warmup"]),
            "controls": outcome.options.wanted(outcome.engine).controls,
            "status": about["status"].name.lower(),
            "message": outcome.verdicts[index].message,
            "devices": " ".join(about["devices"]),
        }
        estimates = outcome.metrics(index)
        for entry in self._entries(row):
            cells = about | system.entry_labels(entry)
            for metric in self.metrics:
                found = estimates[metric.name]
                found = flat(system, found)[entry] if metric.per_entry else found
                exact = None
                if self.layout.exact and entry in system.reached_entries:
                    exact = known(system, *metric.exact_query(self.thresholds), entry)
                keys = self.columns[metric.name]
                for suffix, values in (
                    ("", found.mean),
                    ("_stderr", found.stderr),
                    ("_exact", exact),
                ):
                    listed = [math.nan] * len(keys) if values is None else np.ravel(values).tolist()
                    cells |= {key + suffix: value for key, value in zip(keys, listed, strict=True)}
            self.figures[row].append({name: cells[name] for name in self.headings})

    def add_solved(self, row: int) -> None:
        """Keep the exact records of a row. Only a missing age is a failure."""
        system = self.grid.lines[row]
        about = {
            "paths": 0,
            "updates": 0,
            "warmup": 0.0,
            "dof": 1,
            "controls": False,
            "devices": "",
        }
        records = []
        for entry in self._entries(row):
            cells = about | {"rtol_reached": True, "status": "ok", "message": ""}
            cells |= system.entry_labels(entry)
            for metric in self.metrics:
                keys = self.columns[metric.name]
                try:
                    values = np.ravel(solved(system, *metric.exact_query(self.thresholds), entry))
                except ValueError as error:
                    values = np.full(len(keys), math.nan)
                    if metric.name == "age" or (metric.option and not cells["message"]):
                        cells |= {"status": Status.INVALID.name.lower(), "message": str(error)}
                for key, value in zip(keys, values.tolist(), strict=True):
                    cells |= {key: value, f"{key}_stderr": 0 * abs(value), f"{key}_exact": value}
            records.append({name: cells[name] for name in self.headings})
        self.figures[row] = records

    def save(self) -> None:
        """Replace the file."""
        if self.file is not None:
            for row in self.figures.keys() - self.written.keys():
                records = ([*self.inputs[row].values(), *one.values()] for one in self.figures[row])
                self.written[row] = results.csv_lines(records)
            self.file.write("".join(self.written[row] for row in sorted(self.written)))

    def _entries(self, row: int) -> list[int]:
        """The flat indices that get a record: all, or those of the monitor."""
        system = self.grid.lines[row]
        shown = system.reached_entries if self.layout.per_node else system.monitored_entries
        return list(shown.tolist())

    def _identity(self, words: Array) -> dict[str, Any]:
        """All that the results depend on. Resume states hold it, so its form must not change."""
        options = self.options
        digest = hashlib.sha256(json.dumps(self.inputs).encode())
        for system in self.grid.lines:
            digest.update(_structure(system) + _samples(system))
        identity = {
            "grid": digest.hexdigest(),
            "seed": int(words[0]) << 32 | int(words[1]),
            "paths": options.paths,
            "updates": options.updates,
            "variance": False,
            "rtol": options.rtol,
            "max_paths": options.max_paths,
            "controls": options.controls,
            "versions": False,
            "warmup": None if options.warmup is None else float(options.warmup),
            "thresholds": self.thresholds.tolist(),
            "quantiles": [],
            "per_node": self.layout.per_node,
        }
        if self.layout.exact:
            identity["exact"] = "only" if self.layout.solves else True
        for metric in self.metrics:
            identity |= metric.identity()
        return identity


def _samples(system: System) -> bytes:
    measured = (one for one in system.distributions if isinstance(one, Empirical))
    return b"".join(one.samples.astype("<f8").tobytes() for one in measured)


@functools.singledispatch
def _structure(system: System) -> bytes:
    """What tells two systems apart whose records begin alike. A line's columns say it all."""
    return b""


@_structure.register
def _(system: Network) -> bytes:
    return json.dumps(network_file.describe(system)).encode()


@_structure.register
def _(system: Protocol) -> bytes:
    return system.listing.digest.encode()


@_structure.register
def _(system: Scheduled) -> bytes:
    form, shared = compiled(system)
    channel = system.channel
    arrays = (
        *channel.tree_flatten()[0],
        *shared.numbers,
        *shared.memory,
        penalties_at(channel, np.arange(1, 9)),
    )
    steps = [step.equation.primitive.name for step in form.policy.steps]
    numbers = [np.asarray(array).tolist() for array in arrays]
    return json.dumps([numbers, steps, channel.senders, channel.conflicts]).encode()
