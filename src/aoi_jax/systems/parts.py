"""The parts of a network: its sources and its links."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, is_traced, plain, xp
from aoi_jax.arguments import Name, Number
from aoi_jax.systems import disciplines
from aoi_jax.systems.distributions import Distribution, Exponential, check_distribution
from aoi_jax.systems.system import is_loss

MAX_SERVERS = 4096
# The arguments that can be changed by name.
OF_SOURCES = ("arrivals", "phase")
OF_LINKS = ("service", "discipline", "loss", "buffer", "servers", "burst")
_EXPONENTIAL = Exponential()


@dataclasses.dataclass(frozen=True)
class Source:
    """A sensor that generates updates. Sources with one name observe one process.

    Attributes:
        name: A string or an integer.
        rate: Updates per unit time. With ``math.inf`` its place is always fresh, and only
            ``poll`` links may leave it.
        at: Its place; by default, one of its own name.
        arrivals: The shape of the time between updates.
        phase: The first update comes after this share of the first gap, from 0 to 1. With
            ``"random"``, each path draws its own. It matters between periodic sources.

    Raises:
        ValueError: For a rate that is not positive, or a name of another type.

    >>> Source("camera", 0.5, at="gateway").at
    'gateway'
    """

    name: Name
    rate: Number
    at: Name | None = None
    arrivals: Distribution = _EXPONENTIAL
    phase: float | str = 1.0

    def __post_init__(self) -> None:
        with checks.at(f"source {self.name!r}"):
            name = checked_name("its name", self.name)
            rate = checks.scalar("its rate", self.rate)
            checks.require("its rate", rate, lambda r: r > 0, "positive")
            check_distribution("arrivals", self.arrivals)
            at = name if self.at is None else checked_name("at", self.at)
            phase = _checked_phase(self.phase)
        vars(self).update(name=name, at=at, phase=phase, rate=plain(rate))


@dataclasses.dataclass(frozen=True)
class Link:
    """A server between two places.

    Attributes:
        tail: The place that feeds it.
        head: The place that it feeds.
        rate: One over its mean service time; for ``poll``, its ticks per unit time.
        discipline: ``preempt``, ``block``, ``replace``, ``fcfs``, ``conflate``, or ``poll`` for
            a link that holds nothing, and at each tick copies what its tail knows.
        service: The shape of the service time, or of the time between ticks.
        loss: The chance that an update, or a whole tick, is erased as it leaves.
        servers: How many updates it serves at once. ``math.inf`` is a pure delay.
        carries: The names of the sources that may use it; by default all.
        buffer: The waiting places of ``fcfs``. An update that finds them taken is dropped.
        burst: The mean length of a run of losses. By default losses are independent.

    Raises:
        ValueError: For a number out of range, an unknown discipline, or equal ends.

    >>> Link("gateway", "monitor", 2.0, discipline="FIFO").discipline
    'fcfs'
    """

    tail: Name
    head: Name
    rate: Number
    discipline: str = "preempt"
    service: Distribution = _EXPONENTIAL
    loss: float = 0.0
    servers: float = 1
    carries: Iterable[Name] | Name | None = None
    buffer: int | None = None
    burst: float | None = None

    def __post_init__(self) -> None:
        with checks.at(f"link {self.tail!r} -> {self.head!r}"):
            tail = checked_name("its tail", self.tail)
            head = checked_name("its head", self.head)
            if tail == head:
                raise ValueError("its tail and head are one place. Name two different places.")
            rate = checks.positive_number("its rate", self.rate)
            discipline = disciplines.named(self.discipline, poll=True)
            check_distribution("service", self.service)
            loss = checks.scalar("loss", self.loss)
            checks.require("loss", loss, is_loss, "at least 0 and below 1")
            buffer = disciplines.checked_buffer(self.buffer, discipline)
            burst = None if self.burst is None else checked_burst(self.burst, loss)
            servers = self.servers
            if not (isinstance(servers, float) and servers == math.inf):
                servers = checks.count("servers", servers, 1, MAX_SERVERS)
            if discipline == disciplines.POLL and servers != 1:
                raise ValueError("a poll link holds nothing, so it has no servers. Leave them out.")
            carries = self.carries
            if carries is not None:
                one = isinstance(carries, str) or not isinstance(carries, Iterable)
                carries = tuple(checked_name("carries", n) for n in ([carries] if one else carries))  # type: ignore[union-attr]
                if not carries:
                    raise ValueError("carries is empty. Name a source, or leave it out for all.")
        vars(self).update(
            tail=tail,
            head=head,
            rate=plain(rate),
            discipline=discipline,
            loss=plain(loss + 0.0),
            buffer=buffer,
            burst=burst,
            servers=servers,
            carries=carries,
        )

    @property
    def rule(self) -> disciplines.Discipline:
        """What the link does with an update that finds it busy."""
        return disciplines.rule(self.discipline, self.buffer)


Part = TypeVar("Part", Source, Link)


def checked_burst(burst: object, loss: Number) -> float:
    """The mean length of a run of losses. A short one leaves too few runs for a large loss."""
    length = checks.positive_number("burst", burst)
    checks.require_concrete(length, "burst cannot be traced. Pass a number.")
    least = 1.0 if is_traced(loss) else max(1.0, float(loss / (1 - loss)))
    if length < least * (1 - 1e-12):
        raise ValueError(
            f"burst is {length:g}, too short for its loss: a run of losses is then {least:.6g} "
            "long at the least. Raise burst to that, or lower the loss."
        )
    return float(length)


def loss_chances(loss: Array, burst: Array) -> tuple[Array, Array]:
    """The chance of a loss after a success, and after a loss. A ``burst`` of 0 stands for none."""
    ends = 1 / xp.maximum(burst, 1)
    return xp.where(burst > 0, ends * loss / (1 - loss), loss), xp.where(burst > 0, 1 - ends, loss)


def _checked_phase(phase: object) -> float | str:
    if isinstance(phase, str) and phase.strip().lower() == "random":
        return "random"
    if is_traced(phase) or isinstance(phase, str | bool):
        raise ValueError(f"phase is {phase!r}. Give a plain number from 0 to 1, or 'random'.")
    share = checks.scalar("phase", 1.0 if phase is None else phase)
    checks.require("phase", share, lambda p: (p >= 0) & (p <= 1), "from 0 to 1, or 'random'")
    return float(share)


def checked_name(what: str, value: object) -> Name:
    """A string that is not blank, or an integer."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{what} must be a string or an integer, not {value!r}.")
    return str(value)


def unchecked(part: Part, **changes: object) -> Part:
    """A source or link with other fields, which are not checked."""
    copy = object.__new__(type(part))
    vars(copy).update(vars(part), **changes)
    return copy


def rebuilt(
    parts: Sequence[Part], names: tuple[str, ...], changes: Mapping[tuple[str, int], Any]
) -> list[Part]:
    """Sources or links, with the ``changes`` of their own argument ``names``.

    A change is for the part with its number, from 1, or with 0 for all of them.
    """
    for name, number in changes:
        if name in names:
            checks.count(f"the number of {name}_{number}", number, 0, len(parts))
    by_part = [
        {
            name: changes[key]
            for name in names
            for key in ((name, 0), (name, number))
            if key in changes
        }
        for number in range(1, len(parts) + 1)
    ]
    if "buffer" in names and ("buffer", 0) in changes:  # it is for the links that have a queue
        rules = (
            own.get("discipline", vars(part)["discipline"])
            for own, part in zip(by_part, parts, strict=True)
        )
        queues = [disciplines.named(rule, poll=True) == "fcfs" for rule in rules]
        for own, queue in zip(by_part, queues, strict=True):
            if any(queues) and not queue:
                own["buffer"] = None
    return [dataclasses.replace(part, **own) for part, own in zip(parts, by_part, strict=True)]
