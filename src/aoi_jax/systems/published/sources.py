"""Sources that react: to acknowledgements, to a window, or to a battery."""

import math
from collections.abc import Iterator

from aoi_jax import checks
from aoi_jax.arguments import Number, Values
from aoi_jax.systems.distributions import Deterministic, Distribution, Exponential
from aoi_jax.systems.protocols.event import Event, Origin
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import numbered

_EXPONENTIAL = Exponential()
_FIXED = Deterministic()


def update_or_wait(
    threshold: Number = 0.0,
    service_rate: Number = 1.0,
    *,
    service: Distribution = _EXPONENTIAL,
    feedback_delay: float | Distribution = 0.0,
    feedback: Distribution = _FIXED,
    loss: Number = 0.0,
) -> Protocol:
    """One update in flight. After an ACK the source waits until the age is ``threshold``.

    After a NACK it sends again at once. From Sun, Uysal-Biyikoglu, Yates, Koksal and Shroff,
    "Update or wait", 2017. Its ``params`` are ``threshold``, ``mu`` and ``loss``.

    Args:
        threshold: The monitor's age below which the source waits.
        service_rate: One over the mean service time.
        service: The shape of the service time.
        feedback_delay: The mean time that an ACK or a NACK takes. A distribution in its place is
            the shape of that time, with its own mean: 1, or that of an ``Empirical``'s samples.
        feedback: The shape of that time; by default it is fixed.
        loss: The chance that an update is erased.

    >>> update_or_wait(0.9).params
    {'threshold': 0.9, 'mu': 1.0, 'loss': 0.0}
    """
    if isinstance(feedback_delay, Distribution):
        feedback = feedback_delay
        feedback_delay = 1 / getattr(feedback, "rate", 1.0)
    delay = float(
        checks.times("feedback_delay", checks.scalar("feedback_delay", feedback_delay))[0]
    )
    answers = 1 / delay if delay else math.inf

    def rules(state: str) -> Iterator[Event]:
        if state == "waiting":
            yield Event("send", "serving", at=("monitor", "threshold"), sets={"packet": 0})
        elif state == "serving":
            yield Event("serve", "nack", "mu", service, chance="loss")
            yield Event("serve", "ack", "mu", service, sets={"monitor": "packet"})
        elif state == "ack":
            yield Event("ack", "waiting", answers, feedback)
        else:
            yield Event("nack", "serving", answers, feedback, sets={"packet": 0})

    return Protocol(rules, "waiting", {"threshold": threshold, "mu": service_rate, "loss": loss})


def window(size: int, service_rates: Values, *, service: Distribution = _EXPONENTIAL) -> Protocol:
    """A line of FCFS nodes that always holds ``size`` updates. Each delivery lets a fresh one in.

    A fixed-window form of the control in Shreedhar, Kaul and Yates, "An age control transport
    protocol", 2019. Its ``params`` are ``mu_1``, ``mu_2`` and so on.

    Args:
        size: The updates in flight.
        service_rates: One over the mean service time of each node.
        service: The shape of the service times.

    >>> len(window(2, [1.0, 0.5]).states)
    3
    """
    size = checks.count("size", size, 1, 1000)
    rates = numbered("mu", checks.vector("service_rates", service_rates))
    # Updates keep their order, so at a delivery each takes the place of the one ahead of it.
    ages = ["monitor", *(f"update {place}" for place in range(1, size + 1))]
    delivery: dict[str, Origin] = dict(zip(ages, [*ages[1:], 0], strict=True))

    def rules(counts: tuple[int, ...]) -> Iterator[Event]:
        for node in (node for node, count in enumerate(counts) if count):
            after = list(counts)
            last = node == len(counts) - 1
            after[node] -= 1
            after[0 if last else node + 1] += 1
            sets = delivery if last else {}
            yield Event(f"serve {node + 1}", tuple(after), f"mu_{node + 1}", service, sets=sets)

    return Protocol(rules, (size,) + (0,) * (len(rates) - 1), rates)


def energy_harvesting(thresholds: Values, harvest_rate: Number = 1.0) -> Protocol:
    """An update costs a unit of energy, and arrives at once. Units come as a Poisson process.

    From Bacinoglu, Sun, Uysal and Mutlu, arXiv:1905.06679. Its ``params`` are ``eta``, and
    ``t_1``, ``t_2`` and so on.

    Args:
        thresholds: For each level of the battery from 1 up, the age at which the source sends.
        harvest_rate: Units of energy per unit time. One that finds the battery full is lost.

    >>> energy_harvesting([1.5, 0.7]).params
    {'eta': 1.0, 't_1': 1.5, 't_2': 0.7}
    """
    levels = numbered("t", checks.times("thresholds", thresholds))

    def rules(level: int) -> Iterator[Event]:
        if level < len(levels):
            yield Event("harvest", level + 1, rate="eta")
        if level:
            yield Event("send", level - 1, at=("monitor", f"t_{level}"), sets={"monitor": 0})

    return Protocol(rules, 0, {"eta": harvest_rate} | levels)
