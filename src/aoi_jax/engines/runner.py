"""Runs a kernel over many paths, a block at a time, and folds the blocks' totals together.

Memory depends on the block and the groups, never on the number of paths or their length.
"""

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import devices as hardware
from aoi_jax._jax import float64, launch, process, random, sharding
from aoi_jax._jax.threads import in_order
from aoi_jax._jax.tracing import Array, is_traced, loop, tree_map, xp
from aoi_jax.engines.base import Kernel
from aoi_jax.engines.pieces import InPieces
from aoi_jax.waiting import Progress as Progress

T = TypeVar("T")
Fold = Callable[[Any, Any, Array, Array], Any]
"""Takes what is summed so far or None, a block's totals, and each lane's row and path.

A spare lane has a row past the last one.
"""

_NARROWEST = 8  # paths in a block: one vector of a CPU
_LEAST_HOPS = 64  # what it costs to start a path
_CALLS = 4  # of ``fold`` between two looks at the progress, so that the threads end together


class _Share(NamedTuple):
    """Some consecutive paths, and where they run."""

    device: Any
    first: int
    paths: int


@dataclasses.dataclass(frozen=True)
class Runner:
    """A kernel with its shared arrays and its devices, for batches of about ``size`` paths."""

    kernel: Kernel
    shared: Any
    devices: tuple[Any, ...]
    size: int
    most_pieces: int = 1  # that a path's window may be cut into

    def form(self, platform: str, width: int) -> Kernel:
        """The kernel for blocks of this width. An accelerator fills its idle lanes with pieces."""
        kernel = self.kernel.on(platform)
        tuning = hardware.tuning(platform)
        lanes = min(tuning.widest, tuning.memory // kernel.bytes_per_path)
        pieces = min(lanes // width, self.most_pieces) * (platform != "cpu")
        divide = pieces > 1 and kernel.divisible
        return InPieces(kernel, 1 << pieces.bit_length() - 1) if divide else kernel

    def width(self, platform: str, workers: int) -> int:
        """The paths in a block: a power of two, so that few get compiled."""
        tuning = hardware.tuning(platform)
        kernel = self.kernel.on(platform)
        fits = max(1, tuning.memory // kernel.bytes_per_path)
        share = 1 << (-(-self.size // workers) - 1).bit_length()
        return min(max(share, _NARROWEST), kernel.widest(tuning.widest), 1 << fits.bit_length() - 1)

    def totals(
        self, inputs: Any, paths: range, groups: int, progress: Progress | None = None
    ) -> Any:
        """Run ``paths`` for each row: (rows, ..., groups), with path p in group p % groups."""
        add = functools.partial(_add_groups, len(inputs.seed), groups)
        if is_traced(inputs, self.shared):
            return self._traced(inputs, paths.start, len(paths), add, 1)
        process.claim_threads("JAX")
        run = functools.partial(self._on_host, inputs, paths, add, progress)
        return hardware.with_smaller_blocks(self.devices, run)

    @property
    def folds_by_block(self) -> bool:
        """Whether even short paths are worth a call a block, in the program of ``totals``."""
        return self.devices[0].platform == "cpu" and self.kernel.takes_turns

    def fold(
        self, inputs: Any, count: Array | int, add: Fold, least: int, progress: Progress | None
    ) -> Any:
        """Run very many short paths of one row, and sum ``add`` of blocks at least ``least`` wide.

        A call from the host would cost more than such a block, so each call runs many. ``add`` is
        a pytree, and is compiled with them.
        """
        if is_traced(inputs, self.shared, count):
            return self._traced(inputs, 0, count, add, least)
        process.claim_threads("JAX")
        workers = len(self.devices) * hardware.threads(self.devices)
        if self.folds_by_block and self.width("cpu", workers) >= least:
            return self._on_host(inputs, range(int(count)), add, progress)
        run = functools.partial(self._in_calls, inputs, count, add, least, progress)
        return hardware.with_smaller_blocks(self.devices, run)

    def _on_host(self, inputs: Any, paths: range, add: Fold, progress: Progress | None) -> Any:
        summed = None
        for block in self._blocks(tree_map(np.asarray, inputs), paths.start, len(paths), progress):
            summed = add(summed, *block)
        return summed

    def _in_calls(
        self, inputs: Any, count: Array | int, add: Fold, least: int, progress: Progress | None
    ) -> Any:
        platform = self.devices[0].platform
        threads = hardware.threads(self.devices)
        kernel = self.kernel.on(platform)
        width = max(self.width(platform, 1), least)
        length = float((inputs.timing.warmup + inputs.timing.window)[0])
        hops = max(length * len(inputs.thresholds) ** 0.5, _LEAST_HOPS)  # of a path, as on a line
        blocks = -(-int(count) // width)
        least_calls = math.ceil(count * hops * _CALLS / hardware.tuning(platform).effort)
        calls = min(1 << (least_calls - 1).bit_length(), blocks)  # equal ones, that threads divide
        starts = [min(blocks * call // calls * width, int(count)) for call in range(calls + 1)]
        shares = [
            _Share(self.devices[index % len(self.devices)], first, stop - first)
            for index, (first, stop) in enumerate(itertools.pairwise(starts))
        ]
        own = [one for one in shares if one.device.process_index == jax.process_index()]
        own = own or [_Share(jax.local_devices()[0], 0, 0)]

        def run(one: _Share) -> Any:
            given = (inputs, self.shared, one.first, one.paths, add)
            return launch.call(_fold, kernel, width, one.device, *given)

        summed = None
        for done, found in enumerate(in_order(run, own, threads * len(self.devices)), 1):
            summed = found if summed is None else tree_map(np.add, summed, found)
            if progress:
                progress(done / len(own))
        return launch.summed_over_hosts(summed) if hardware.spans_hosts(self.devices) else summed

    def _traced(self, inputs: Any, first: int, count: Array | int, add: Fold, least: int) -> Any:
        def run(platform: str) -> Any:
            width = max(self.width(platform, 1), least)
            kernel = self.form(platform, width)
            return _fold(
                kernel, width, tree_map(jnp.asarray, inputs), self.shared, first, count, add
            )

        return jax.lax.platform_dependent(cpu=lambda: run("cpu"), default=lambda: run("gpu"))

    def _blocks(
        self, inputs: Any, first: int, count: int, progress: Progress | None
    ) -> Iterator[tuple[Any, Array, Array]]:
        """Each block's totals, rows and paths, in order, while later ones run on other threads."""
        platform = self.devices[0].platform
        threads = hardware.threads(self.devices)
        width = self.width(platform, len(self.devices) * threads)
        kernel = self.form(platform, width)
        compiled, inputs, shared = kernel.padded(inputs, self.shared)
        lanes_at_once = width * len(self.devices)
        blocks = -(-len(inputs.seed) * count // lanes_at_once)
        shapes = jax.tree.map(
            lambda a: np.broadcast_to(a[..., :1], (*a.shape[:-1], lanes_at_once)), inputs
        )
        program = launch.program(compiled, self.devices, shapes, shared)
        with sharding.outside_traces(), float64.scope():
            shared = program.place(shared, False)
        stop = threading.Event()
        running: dict[int, float] = {}

        def run(index: int) -> tuple[Any, Array, Array]:
            flat = index * lanes_at_once + np.arange(lanes_at_once)
            lanes, row, path = _lanes(inputs, first, count, flat)
            with float64.scope():  # the setting is per thread
                lanes = program.place(lanes, True)
                state = program.start(lanes, shared)
                while running.get(index, 0) < 1 and not stop.is_set():
                    state = program.advance(lanes, shared, state)
                    running[index] = float(program.fetch(state.progress).min())
                sums = jax.tree.map(program.fetch, state.sums)
            return kernel.totals(sums), row, path

        def report() -> None:
            if progress:
                progress(min(1, (done + sum(running.copy().values())) / blocks))

        done = 0
        for done, block in enumerate(in_order(run, range(blocks), threads, report, stop), 1):
            del running[done - 1]
            yield block


def _fold(
    kernel: Kernel, width: int, inputs: Any, shared: Any, first: Any, count: Any, add: Fold
) -> Any:
    """Under a trace: run ``count`` paths from ``first`` for each row, a block at a time."""

    def step(index: Array | int, summed: Any) -> Any:
        flat = index * width + jnp.arange(width)
        lanes, row, path = _lanes(inputs, first, jnp.maximum(count, 1), flat)
        return add(summed, _whole(kernel, lanes, shared), row, path)

    shapes = jax.eval_shape(lambda: step(0, None))
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return loop(0, -(-len(inputs.seed) * count // width), step, zeros)


def part(progress: Progress | None, index: int, parts: int) -> Progress | None:
    """The progress of one of several equal parts of the work."""
    return span(progress, index / parts, (index + 1) / parts)


def span(progress: Progress | None, start: float, stop: float) -> Progress | None:
    """The progress of the part of the work between two fractions."""
    return None if progress is None else lambda done: progress(start * (1 - done) + stop * done)


def _lanes(inputs: T, first: int, count: Array | int, flat: Array) -> tuple[T, Array, Array]:
    """The inputs of a block, from positions among all rows' paths. Spare lanes get no time."""
    rows = len(cast(Any, inputs).seed)
    row = flat // count
    path = first + flat % count
    block: Any = jax.tree.map(lambda field: field[..., xp.minimum(row, rows - 1)], inputs)
    timing = tree_map(lambda time: time * (row < rows), block.timing)
    block = block._replace(seed=random.splitmix64(block.seed, path + 1), path=path, timing=timing)
    return block, xp.minimum(row, rows), path


def _add_groups(rows: int, groups: int, summed: Any, block: Any, row: Array, path: Array) -> Any:
    if summed is None:
        summed = jax.tree.map(lambda part: xp.zeros((rows, *part.shape[:-1], groups)), block)
    group = path % groups
    if is_traced(block, row):
        return jax.tree.map(
            lambda sums, part: (
                jnp.asarray(sums).at[row, ..., group].add(jnp.moveaxis(part, -1, 0), mode="drop")
            ),
            summed,
            block,
        )
    # Lanes come in runs of neighbouring groups, and a slice is far quicker to add than a scatter.
    breaks = np.flatnonzero((np.diff(group) != 1) | (np.diff(row) != 0)) + 1
    for start, stop in zip([0, *breaks], [*breaks, len(row)], strict=True):
        if row[start] < rows:
            for sums, part in zip(jax.tree.leaves(summed), jax.tree.leaves(block), strict=True):
                sums[row[start], ..., group[start] : group[stop - 1] + 1] += part[..., start:stop]
    return summed


@functools.partial(jax.jit, static_argnums=0)
def _whole(kernel: Kernel, inputs: Any, shared: Any) -> Any:
    return kernel.totals(kernel.advance(inputs, shared, kernel.start(inputs, shared), jnp.inf).sums)
