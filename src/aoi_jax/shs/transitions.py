"""A model without its rates: states, variables, links and sparse resets."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.systems.expressions import Expression

ZERO = -1  # the origin of a variable that is reset to zero
MAX_CELLS = 60_000_000  # variables times the links between different states


class Changes(NamedTuple):
    """Where resets differ from the identity: on ``link``, ``variable`` takes ``origin``.

    Several entries for one link and variable add up.
    """

    link: Host
    variable: Host
    origin: Host


class Names(NamedTuple):
    """What to print. States and variables without names go by their numbers."""

    states: Sequence[str] | None = None
    variables: Sequence[str] | None = None
    rates: Sequence[Expression] | None = None  # one for each link; "" where it has none


@dataclasses.dataclass(frozen=True, eq=False)
class Transitions:
    """The structure of an SHS. Equal tables share their analysis and their compiled code."""

    growth: Host  # (states, variables)
    source: Host  # (links,)
    target: Host
    changes: Changes  # sorted by link
    names: Names

    def state_name(self, state: int) -> str:
        """The name or the number of a state."""
        return str(state) if self.names.states is None else self.names.states[state]

    def variable_name(self, variable: int) -> str:
        """The name of a variable, or the paper's x0, x1, ..."""
        return f"x{variable}" if self.names.variables is None else self.names.variables[variable]

    def reset(self, link: int) -> dict[int, list[int]]:
        """For each variable that a link changes, the variables whose sum it becomes."""
        first, stop = np.searchsorted(self.changes.link, [link, link + 1])
        changed: dict[int, list[int]] = {}
        for variable, origin in zip(
            *(a[first:stop].tolist() for a in self.changes[1:]), strict=True
        ):
            changed.setdefault(variable, []).extend([] if origin == ZERO else [origin])
        return changed

    @functools.cached_property
    def _digest(self) -> bytes:
        digest = hashlib.blake2b(repr((self.growth.shape, len(self.source))).encode())
        for array in (self.growth, self.source, self.target, *self.changes):
            digest.update(array.tobytes())
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Transitions) and (self._digest, self.names) == (
            other._digest,
            other.names,
        )

    def __hash__(self) -> int:
        return hash((self.growth.shape, len(self.source)))


def require_size(moving_links: int, variables: int, what: str, remedy: str) -> None:
    """Refuse a model whose equations would not fit in a few gigabytes."""
    if moving_links * variables > MAX_CELLS:
        raise ValueError(
            f"{what} is past the size limit: its transitions between states times its variables "
            f"must not exceed {MAX_CELLS:,}. {remedy}"
        )
