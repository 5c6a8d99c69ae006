"""Queueing disciplines. Each is one record, from which every engine and the SHS builder work."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import jax

from aoi_jax import checks

POLL = "poll"  # not a queue: a link that holds nothing, and copies what its tail knows
MAX_ROOM = 2**16


class Visit(NamedTuple):
    """The times of one update at one node, all counted from its generation."""

    arrival: jax.Array
    start: jax.Array  # when the server is free for it
    done: jax.Array  # when it would complete, if it were served
    next_arrival: jax.Array  # with the tie tolerance added, so that completions come first


@dataclasses.dataclass(frozen=True)
class Discipline:
    """What a busy server does with a new update. Pass one to ``add_discipline``.

    Attributes:
        help: One line for the user.
        room: The number of waiting places, which are served in order. It may be ``math.inf``.
        discards: Which update goes when there is no room: the new ``"arrival"``, the one that
            has been ``"waiting"`` longest, or the one in ``"service"``.
        aliases: Other names that it goes by.
        is_served: The same rule as a test of one ``Visit``, if there is one. It lets a line use
            the fast tandem engine; without it, the event engine serves.
        per_source: Whether each source has a waiting place of its own. It needs ``room=1`` and
            ``discards="waiting"``.

    Raises:
        ValueError: If the room is no whole number, or does not suit ``discards``.

    >>> Discipline("two waiting places", room=2).room
    2
    """

    help: str
    room: float = 0
    discards: str = "arrival"
    aliases: tuple[str, ...] = ()
    is_served: Callable[[Visit], jax.Array | bool] | None = None
    per_source: bool = False

    def __post_init__(self) -> None:
        if self.per_source and (self.room, self.discards) != (1, "waiting"):
            raise ValueError("per_source needs room=1 and discards='waiting'.")
        if self.discards not in ("arrival", "waiting", "service"):
            raise checks.unknown("discards", self.discards, ["arrival", "waiting", "service"])
        if self.room != math.inf:
            checks.count("room", self.room, int(self.discards == "waiting"), MAX_ROOM)
        if self.discards == "service" and self.room:
            raise ValueError("a discipline that discards the update in service needs room=0.")

    @property
    def waits(self) -> bool:
        """Whether an update must let the one in service finish."""
        return self.discards != "service"


DISCIPLINES = {
    "preempt": Discipline(
        "the update in service is discarded",
        discards="service",
        aliases=("lcfs-s", "lcfs-p", "lcfs-pr", "lifo-s", "lgfs", "preemptive"),
        is_served=lambda visit: visit.done <= visit.next_arrival,
    ),
    "block": Discipline(
        "the new update is discarded",
        aliases=("blocking",),
        is_served=lambda visit: visit.start <= visit.arrival,
    ),
    "replace": Discipline(
        "the new update takes the one waiting place, from any update that is there",
        room=1,
        discards="waiting",
        aliases=("lcfs-w", "lifo-w"),
        is_served=lambda visit: visit.start <= visit.next_arrival,
    ),
    "fcfs": Discipline(
        "the new update joins an unbounded queue",
        room=math.inf,
        aliases=("fifo",),
        is_served=lambda visit: True,
    ),
    "conflate": Discipline(
        "each source has a waiting place, and a new update takes over its turn",
        room=1,
        discards="waiting",
        is_served=lambda visit: visit.start <= visit.next_arrival,
        per_source=True,
    ),
}


def add_discipline(name: str, discipline: Discipline) -> None:
    """Make a discipline known to lines, networks, files, the simulator and the exact methods.

    Args:
        name: Its name, in lower case.
        discipline: Its definition.

    Raises:
        ValueError: If the name already stands for another discipline.

    >>> add_discipline("fcfs", DISCIPLINES["fcfs"])  # the same definition again does no harm
    """
    if not isinstance(discipline, Discipline):
        raise ValueError(f"discipline must be a Discipline(...), not {discipline!r}.")
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_-]*", name)):
        raise ValueError(
            f"{name!r} is no name for a discipline. Use lower-case letters and digits."
        )
    if name == POLL or DISCIPLINES.get(_known(name), discipline) != discipline:
        raise ValueError(f"there is already a discipline {name!r}. Choose another name.")
    DISCIPLINES[name] = discipline


def named(value: object, *, poll: bool = False) -> str:
    """The discipline that a name or an alias stands for. Links may also ``poll``."""
    names = [*DISCIPLINES, *[POLL] * poll]
    word = _known(value) if isinstance(value, str) else ""
    if word in names:
        return word
    if word.startswith(("lcfs", "lifo")):
        raise ValueError(
            f"the discipline {value!r} is ambiguous. With preempt (LCFS-S) a new update interrupts "
            "the one in service; with replace (LCFS-W) it replaces only the one that waits. "
            f"Choose from: {', '.join(names)}."
        )
    if word == POLL:
        raise ValueError("poll is for the links of a Network. Describe the system as one.")
    raise checks.unknown("discipline", value, names)


def checked_buffer(buffer: object, discipline: str) -> int | None:
    """The waiting places of a queue that would otherwise be unbounded."""
    if buffer is None or (isinstance(buffer, float) and buffer == math.inf):
        return None
    if rule(discipline).room != math.inf:
        raise ValueError(
            f"buffer is the waiting room of fcfs, and {discipline} has none to set. Use "
            "discipline='fcfs', or leave buffer out."
        )
    return checks.count("buffer", buffer, 0, MAX_ROOM)


@functools.lru_cache(maxsize=256)
def _bounded(buffer: int) -> Discipline:
    return Discipline(f"the new update waits if one of {buffer} places is free", room=buffer)


def rule(name: str, buffer: int | None = None) -> Discipline:
    """The definition of a discipline. A poll link has no room, and nothing interrupts it."""
    return _bounded(buffer or 0) if buffer is not None or name == POLL else DISCIPLINES[name]


def _known(name: str) -> str:
    word = name.strip().lower()
    bare = re.sub(r"[\s_/\u2010-\u2014-]", "", word)
    for own, discipline in DISCIPLINES.items():
        if bare in (alias.lower().replace("-", "") for alias in discipline.aliases):
            return own
    return word
