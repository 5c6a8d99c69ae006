"""A results file that several processes share. The first keeps it, and tells the others."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from aoi_jax._jax import devices as hardware
from aoi_jax.files.reading import FilePath
from aoi_jax.files.results import ResultsFile

T = TypeVar("T")


def results_file(path: FilePath, devices: Sequence[Any]) -> ResultsFile:
    """The output of a sweep on these devices."""
    return _Shared(path) if hardware.spans_hosts(devices) else ResultsFile(path)


class _Shared(ResultsFile):
    """Only the first process touches the disk, so the others need not even see it."""

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            lock = super().locked()
            _on_the_first(lambda: held.enter_context(lock))
            yield

    def is_format_1(self) -> bool:
        return _on_the_first(super().is_format_1)

    def finished(self, identity: dict[str, Any]) -> list[dict[str, str]]:
        finished = super().finished
        return _on_the_first(lambda: finished(identity))

    def write(self, text: str) -> None:
        write = super().write
        _on_the_first(lambda: write(text))


def _on_the_first(action: Callable[[], T]) -> T:
    """Run an action in the first process. All get its plain result, or raise its error."""
    message = b""
    if jax.process_index() == 0:
        try:
            message = json.dumps({"result": action()}).encode()
        except ValueError as error:
            message = json.dumps({"error": str(error)}).encode()
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(message))))
    padded = np.frombuffer(message.ljust(1 << size.bit_length()), np.uint8)
    found = json.loads(np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8).tobytes())
    if "error" in found:
        raise ValueError(found["error"])
    result: T = found["result"]
    return result
