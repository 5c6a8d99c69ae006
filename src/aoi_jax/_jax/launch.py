"""Compiles the functions that run a block of paths, and moves their arrays to and from devices."""

import concurrent.futures
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar, cast

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from aoi_jax._jax import devices as hardware
from aoi_jax._jax import float64, process, sharding
from aoi_jax._jax.tracing import Array, flatten, tree_map

T = TypeVar("T")
_compiling = threading.Lock()  # so that threads wait for one program, and do not each compile it


class Steps(Hashable, Protocol):
    """What is compiled. In its inputs and its state, the last axis is the path."""

    @property
    def long_step(self) -> bool: ...
    @property
    def takes_turns(self) -> bool: ...
    @property
    def is_elementwise(self) -> bool: ...

    def start(self, inputs: Any, shared: Any) -> Any: ...
    def advance(self, inputs: Any, shared: Any, state: Any, effort: float) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled kernel, and how arrays get to its devices and back."""

    start: Callable[..., Any]
    advance: Callable[..., Any]
    place: Callable[[Any, bool], Any]  # a tree, and whether its last axis is the path
    fetch: Callable[[Any], Any]


def program(kernel: Steps, devices: tuple[Any, ...], inputs: object, shared: object) -> Program:
    """The kernel, compiled for arrays like these."""
    leaves, tree = flatten((inputs, shared))
    with sharding.outside_traces(), float64.scope():
        return _compile(kernel, devices, tree, tuple(map(jax.typeof, leaves)))


def call(function: Callable[..., T], kernel: Steps, width: int, device: Any, *given: object) -> T:
    """``function(kernel, width, *given)`` as one program on one device, for NumPy results."""
    with float64.scope():
        # The call moves host arrays for less than a separate step would.
        given = tree_map(np.asarray, given)
        leaves, tree = flatten(given)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with _compiling:
            compiled = _compile_call(function, kernel, width, device, tree, types)
        return tree_map(np.asarray, cast(T, compiled(*given)))


def summed_over_hosts(tree: T) -> T:
    """The sum of what each process has."""
    with float64.scope():
        return tree_map(lambda part: part.sum(0), cast(T, multihost_utils.process_allgather(tree)))


@functools.lru_cache(maxsize=16)
def _compile_call(
    function: Callable[..., object], kernel: Steps, width: int, device: Any, tree: Any, types: Any
) -> Callable[..., object]:
    placed = jax.sharding.make_single_device_sharding(device)
    given = tree.unflatten([jax.ShapeDtypeStruct(*one, sharding=placed) for one in types])
    lowered = jax.jit(functools.partial(function, kernel, width)).lower(*given)
    platform = device.platform
    return _compiled(lowered, _options(kernel, platform) | hardware.without_libraries(platform))


def _compiled(lowered: Any, options: dict[str, Any]) -> Callable[..., Any]:
    with float64.scope():  # the setting is per thread
        return cast(Callable[..., Any], lowered.compile(options))


def _options(kernel: Steps, platform: str) -> dict[str, Any]:
    options = hardware.compiler_options(platform, kernel.long_step, kernel.is_elementwise)
    return options | hardware.quick_compiling(platform, kernel.takes_turns or kernel.is_elementwise)


@functools.lru_cache(maxsize=48)  # each holds hundreds of memory maps, which the system limits
def _compile(kernel: Steps, devices: tuple[Any, ...], tree: Any, types: Any) -> Program:
    """The kernel's two functions. Each device takes its part of the last axis."""
    tuning = hardware.tuning(devices[0].platform)
    mesh = Mesh(np.array(devices), ("paths",))
    inputs, shared = tree.unflatten([jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types])
    effort = tuning.effort * len(devices) / inputs.seed.shape[-1]

    def spec(leaf: Array, by_path: bool = True) -> PartitionSpec:
        return PartitionSpec(*[None] * (leaf.ndim - 1), "paths") if by_path else PartitionSpec()

    def placing(leaf: Array, by_path: bool) -> Any:
        if len(devices) == 1:
            return jax.sharding.make_single_device_sharding(devices[0])
        return NamedSharding(mesh, spec(leaf, by_path))

    def place(arrays: Any, by_path: bool) -> Any:
        if len(devices) == 1:  # a call moves host arrays for less than a separate step would
            return arrays if by_path else jax.device_put(arrays, devices[0])
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, placing(a, by_path), a.__getitem__),
            jax.tree.map(np.asarray, arrays),
        )

    def typed(shapes: Any, by_path: bool) -> Any:
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placing(a, by_path)), shapes
        )

    start: Any = kernel.start

    def advance_paths(inputs: Any, shared: Any, state: Any) -> Any:
        return kernel.advance(inputs, shared, state, effort)

    advance: Any = advance_paths
    layout = None
    if len(devices) > 1:
        lanes = jax.tree.map(spec, inputs)
        shapes = jax.eval_shape(start, inputs, shared)
        states = jax.tree.map(spec, shapes)
        layout = jax.tree.map(lambda a: placing(a, True), shapes)  # XLA would not cut an empty one
        mapped = functools.partial(jax.shard_map, mesh=mesh, out_specs=states, check_vma=False)
        start = mapped(start, in_specs=(lanes, PartitionSpec()))
        advance = mapped(advance, in_specs=(lanes, PartitionSpec(), states))
    arguments = (typed(inputs, True), typed(shared, False))
    with process.collecting_later():
        started = jax.jit(start, out_shardings=layout).trace(*arguments)
        state = typed(started.out_info, True)
        placed = jax.tree.map(lambda a: a.sharding, state)
        lowered = jax.jit(advance, donate_argnums=2, out_shardings=placed).lower(*arguments, state)
    platform = devices[0].platform
    # Neither compiles on this thread: Ctrl-C there leaves XLA running, which can abort the exit.
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        advancing = pool.submit(_compiled, lowered, _options(kernel, platform))
        options = hardware.starting_options(platform, kernel.is_elementwise, state)
        starting = pool.submit(_compiled, started.lower(), options)
        # Ctrl-C in the pool's own join would make Python forget that a thread still runs.
        concurrent.futures.wait([advancing, starting])
    fetch: Any = np.asarray
    if hardware.spans_hosts(devices):

        def fetch(array: Array) -> Any:
            return multihost_utils.process_allgather(array, tiled=True)

    return Program(starting.result(), advancing.result(), place, fetch)


process.holds_code(_compile.cache_clear)
process.holds_code(_compile_call.cache_clear)
