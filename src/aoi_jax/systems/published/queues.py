"""Queues with a rule of their own."""

from collections.abc import Iterator

from aoi_jax import checks
from aoi_jax.arguments import Number, Values
from aoi_jax.systems.distributions import Deterministic, Distribution, Exponential
from aoi_jax.systems.protocols.event import Event
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import numbered

_EXPONENTIAL = Exponential()
_FIXED = Deterministic()


def priorities(
    arrival_rates: Values,
    service_rate: Number = 1.0,
    *,
    preempt: bool = True,
    service: Distribution = _EXPONENTIAL,
) -> Protocol:
    """Poisson sources on one server. The first has the highest priority.

    From Kaul and Yates, 2018. Its ``params`` are ``lambda_1`` and so on, and ``mu``. Its monitors
    are ``source 1`` and so on.

    Args:
        arrival_rates: The rate of each source.
        service_rate: One over the mean service time.
        preempt: If true, an update replaces one in service of equal or lower priority. If false,
            it replaces such an update in the one waiting place. Otherwise it is dropped.
        service: The shape of the service time.

    >>> priorities([0.5, 0.8]).monitors
    ['source 1', 'source 2']
    """
    rates = numbered("lambda", checks.vector("arrival_rates", arrival_rates))
    sources = range(1, len(rates) + 1)
    nobody = len(rates) + 1

    def rules(state: tuple[int, int]) -> Iterator[Event]:
        serving, waiting = state
        for source in sources:
            name = f"arrive {source}"
            rate = f"lambda_{source}"
            if serving == nobody or (preempt and source <= serving):
                yield Event(name, (source, waiting), rate, sets={"served": 0}, restarts=["serve"])
            elif not preempt and source <= waiting:
                yield Event(name, (serving, source), rate, sets={"waiting": 0})
        if serving != nobody:
            sets = {f"source {serving}": "served"} | ({} if preempt else {"served": "waiting"})
            yield Event("serve", (waiting, nobody), "mu", service, sets=sets)

    monitors = [f"source {source}" for source in sources]
    return Protocol(rules, (nobody, nobody), rates | {"mu": service_rate}, monitors)


def lcfs(
    arrival_rate: Number,
    service_rate: Number = 1.0,
    *,
    buffer: int = 50,
    service: Distribution = _EXPONENTIAL,
) -> Protocol:
    """A free server takes the newest waiting update, and is never interrupted.

    Stale updates are still served in full. From Inoue, Masuyama, Takine and Tanaka, 2019. Its
    ``params`` are ``lambda`` and ``mu``.

    Args:
        arrival_rate: Poisson updates per unit time.
        service_rate: One over the mean service time.
        buffer: The waiting places. An update that finds them taken pushes out the oldest.
        service: The shape of the service time.

    >>> lcfs(0.8, buffer=3).params
    {'lambda': 0.8, 'mu': 1.0}
    """
    buffer = checks.count("buffer", buffer, 1, 10_000)

    # Once the newest waiting update has been served, all that wait behind it are stale.
    def rules(state: tuple[int, bool, bool]) -> Iterator[Event]:
        held, serving_fresh, newest_fresh = state
        if not held:
            yield Event("arrive", (1, True, False), "lambda", sets={"served": 0})
            return
        yield Event(
            "arrive", (min(held + 1, buffer + 1), serving_fresh, True), "lambda", sets={"newest": 0}
        )
        sets = {"served": "newest"} | ({"monitor": "served"} if serving_fresh else {})
        yield Event("serve", (held - 1, newest_fresh, False), "mu", service, sets=sets)

    return Protocol(rules, (0, False, False), {"lambda": arrival_rate, "mu": service_rate})


def deadline(
    arrival_rate: Number, service_rate: Number, deadline: Number, *, patience: Distribution = _FIXED
) -> Protocol:
    """An exponential server with one waiting place, where an update waits only until its deadline.

    From Kam, Kompella, Nguyen, Wieselthier and Ephremides, "On the age of information with packet
    deadlines", 2018. Its ``params`` are ``lambda``, ``mu``, and ``expiry``: one over the deadline.

    Args:
        arrival_rate: Poisson updates per unit time. One that finds the place taken is dropped.
        service_rate: One over the mean service time.
        deadline: The mean time for which an update waits.
        patience: The shape of that time.

    >>> deadline(1.0, 1.0, 0.5).params["expiry"]
    2.0
    """

    def rules(held: int) -> Iterator[Event]:
        if held < 2:
            yield Event("arrive", held + 1, "lambda", sets={"waiting" if held else "served": 0})
        if held:
            yield Event("serve", held - 1, "mu", sets={"monitor": "served", "served": "waiting"})
        if held == 2:
            yield Event("expire", 1, "expiry", patience)

    expiry = 1 / checks.positive_number("deadline", deadline)
    return Protocol(rules, 0, {"lambda": arrival_rate, "mu": service_rate, "expiry": expiry})
