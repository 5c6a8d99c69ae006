"""Runs a kernel over many paths, a block at a time, and sums its totals into groups of paths.

Memory depends on the block and the groups, never on the number of paths or their length.
"""

import collections
import concurrent.futures
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from aoi_jax._jax import devices as hardware
from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array, is_traced, namespace

Progress = Callable[[float], None]
"""Called now and then with the fraction of the work that is done."""

_NARROWEST = 8


class Kernel(Hashable, Protocol):
    """Simulates a block of paths. A job has a ``seed``; a state has ``progress`` and ``totals``.

    The last axis of those three, and of every field of a job, is the path.
    """

    @property
    def bytes_per_path(self) -> int:
        """The memory that one path needs, roughly."""

    def start(self, job: Any) -> Any:
        """The state at time zero."""

    def advance(self, job: Any, state: Any, effort: Array) -> Any:
        """Run until the paths end, or for about ``effort`` hops of each."""


@dataclasses.dataclass(frozen=True)
class Runner:
    """A kernel with its devices and the width of its blocks."""

    kernel: Kernel
    devices: tuple[Any, ...]
    width: int

    @classmethod
    def of(cls, kernel: Kernel, devices: tuple[Any, ...], paths: int) -> "Runner":
        """Choose a width for about ``paths`` paths: a power of two, so that few get compiled."""
        tuning = hardware.tuning(devices[0].platform)
        share = -(-paths // (len(devices) * hardware.threads(devices)))
        fits = max(1, tuning.memory // kernel.bytes_per_path)
        width = max(_NARROWEST, 1 << (share - 1).bit_length())
        return cls(kernel, devices, min(width, tuning.widest, 1 << fits.bit_length() - 1))

    def totals(
        self, job: Any, paths: range, groups: int, progress: Progress | None = None
    ) -> Array:
        """Run ``paths`` for each row: (rows, ..., groups), with path p in group p % groups."""
        if is_traced(job):
            return self._traced(jax.tree.map(jnp.asarray, job), paths, groups)
        job = jax.tree.map(np.asarray, job)
        rows, span = len(job.seed), self.width * len(self.devices)
        sums: Array = None
        position = 0
        for block in self._blocks(job, paths, progress):
            if sums is None:
                sums = np.zeros((rows, *block.shape[:-1], groups))
            first, stop = position, min(position + span, rows * len(paths))
            while position < stop:
                row, offset = divmod(position, len(paths))
                group = paths[offset] % groups
                size = min(stop - position, len(paths) - offset, groups - group)
                part = block[..., position - first : position - first + size]
                sums[row, ..., group : group + size] += part
                position += size
        return sums

    def _traced(self, job: Any, paths: range, groups: int) -> Array:
        rows = len(job.seed)

        def add(index: Array, sums: Array) -> Array:
            flat = index * self.width + jnp.arange(self.width)
            block = _lanes(job, paths, flat)
            state = self.kernel.advance(block, self.kernel.start(block), jnp.inf)
            places = (flat // len(paths), (paths.start + flat % len(paths)) % groups)
            return sums.at[places].add(jnp.moveaxis(state.totals, -1, 0), mode="drop")

        shape = jax.eval_shape(self.kernel.start, job).totals.shape[:-1]
        blocks = -(-rows * len(paths) // self.width)
        return jnp.moveaxis(
            jax.lax.fori_loop(0, blocks, add, jnp.zeros((rows, groups, *shape))), 1, -1
        )

    def _blocks(self, job: Any, paths: range, progress: Progress | None) -> Iterator[Array]:
        """The totals of each block, in order, while later blocks run on other threads."""
        count, lanes = len(self.devices), np.arange(len(self.devices) * self.width)
        blocks = -(-len(job.seed) * len(paths) // len(lanes))
        leaves, tree = jax.tree.flatten(job)
        shapes = tuple(((count, *a.shape[:-1], self.width), a.dtype) for a in leaves)
        with jax.enable_x64(True):
            sharding, start, advance = _compile(self.kernel, self.devices, tree, shapes)
        fetch: Any = np.asarray
        if hardware.spans_hosts(self.devices):
            fetch = functools.partial(multihost_utils.process_allgather, tiled=True)
        stop = threading.Event()
        running: dict[int, float] = {}

        def place(field: Array) -> Array:
            split = np.moveaxis(field.reshape(*field.shape[:-1], count, self.width), -2, 0)
            return jax.make_array_from_callback(split.shape, sharding, split.__getitem__)

        def run(index: int) -> Array:
            with jax.enable_x64(True):  # the setting is per thread
                block = jax.tree.map(place, _lanes(job, paths, index * len(lanes) + lanes))
                state = start(block)
                while running.get(index, 0) < 1 and not stop.is_set():
                    state = advance(block, state)
                    running[index] = float(fetch(state.progress).min())
                return np.concatenate(list(fetch(state.totals)), axis=-1)

        threads = hardware.threads(self.devices)
        pending: collections.deque[Any] = collections.deque()
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            try:
                for index in range(blocks):
                    while len(pending) < min(2 * threads, blocks - index):
                        pending.append(pool.submit(run, index + len(pending)))
                    finished = False
                    while not finished:
                        finished = bool(concurrent.futures.wait([pending[0]], 0.1).done)
                        if progress:
                            progress((index + sum(running.copy().values())) / blocks)
                    yield pending.popleft().result()
                    del running[index]
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)


def part(progress: Progress | None, index: int, parts: int) -> Progress | None:
    """The progress of one of several equal parts of the work."""
    return None if progress is None else lambda done: progress((index + done) / parts)


def _lanes(job: Any, paths: range, flat: Array) -> Any:
    """The job of a block, from positions among all rows' paths. Spare lanes repeat the last row."""
    row = namespace(flat).minimum(flat // len(paths), len(job.seed) - 1)
    block = jax.tree.map(lambda field: field[..., row], job)
    return block._replace(seed=random.splitmix64(block.seed, paths.start + flat % len(paths) + 1))


@functools.lru_cache(maxsize=128)
def _compile(kernel: Kernel, devices: tuple[Any, ...], tree: Any, shapes: Any) -> Any:
    """The kernel's two functions, each over a leading axis with one entry a device."""
    tuning = hardware.tuning(devices[0].platform)
    mesh, spec = Mesh(np.array(devices), ("devices",)), PartitionSpec("devices")
    sharding = NamedSharding(mesh, spec)

    def sharded(function: Callable[..., Any], **options: Any) -> Any:
        def local(*args: Any) -> Any:
            result = function(*jax.tree.map(lambda a: a[0], args))
            return jax.tree.map(lambda a: a[None], result)

        mapped = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        return jax.jit(mapped, in_shardings=sharding, out_shardings=sharding, **options)

    job = tree.unflatten([jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes])
    effort = tuning.effort / job.seed.shape[-1]
    start = sharded(kernel.start).lower(job)
    advance = sharded(functools.partial(kernel.advance, effort=effort), donate_argnums=1)
    lowered = advance.lower(job, start.out_info)
    return sharding, start.compile(), lowered.compile(tuning.compiler_options)
