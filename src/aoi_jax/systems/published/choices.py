"""Models that leave it to a policy when to send. ``aoi_jax.optimal`` finds the best one."""

from collections.abc import Iterator

from aoi_jax import checks
from aoi_jax.arguments import Number, Values
from aoi_jax.systems.distributions import Deterministic, Distribution, Exponential
from aoi_jax.systems.protocols.event import Event, Origin
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import numbered

_EXPONENTIAL = Exponential()
_FRESH: dict[str, Origin] = {"monitor": 0}


def harq(failures: Values) -> Protocol:
    """In each slot a source may ``send`` a fresh sample, or send the last one ``again``.

    Each further attempt at a sample is likelier to succeed, and an idle slot drops it. After Ceran,
    Gunduz and Gyorgy, 2019. The state counts the attempts so far. Its ``params`` are ``failure_j``.

    Args:
        failures: The chance that each attempt fails. After the last, the sample is dropped.

    >>> harq([0.5, 0.25]).states
    ['0', '1']
    """
    params = numbered("failure", checks.vector("failures", failures))

    def rules(tries: int) -> Iterator[Event]:
        yield Event("idle", 0)
        yield Event("send", 1 % len(params), chance="failure_1", sets={"packet": 0}, choice=True)
        yield Event("send", 0, sets=_FRESH, choice=True)
        if tries:
            yield Event(
                "again", (tries + 1) % len(params), chance=f"failure_{tries + 1}", choice=True
            )
            yield Event("again", 0, sets={"monitor": "packet"}, choice=True)

    return Protocol(rules, 0, params, slotted=True)


def incorrect_information_in_slots(values: int, stay: Number, success: Number) -> Protocol:
    """The slots for which an estimate has been wrong. While it is, the source may ``send``.

    From Maatouk, Kriouile, Assaad and Ephremides, 2020. The states are ``right`` and ``wrong``. Its
    ``params`` are ``stay`` and ``success``.

    Args:
        values: How many the source can take.
        stay: The chance that it keeps its value for a slot. Else it takes any other.
        success: The chance that a transmission gets through.

    >>> incorrect_information_in_slots(8, 0.8, 0.8).states
    ["'right'", "'wrong'"]
    """
    returns = f"(1 - stay) / {checks.count('values', values, 2, 10**9) - 1}"

    def rules(state: str) -> Iterator[Event]:
        yield Event("idle", "right", chance="stay" if state == "right" else returns, sets=_FRESH)
        yield Event("idle", "wrong")
        if state == "wrong":
            mends = f"success * stay + (1 - success) * {returns}"
            yield Event("send", "right", chance=mends, sets=_FRESH, choice=True)
            yield Event("send", "wrong", choice=True)

    def frozen(state: str) -> list[str]:
        return ["monitor"] * (state == "right")

    return Protocol(rules, "right", {"stay": stay, "success": success}, frozen=frozen, slotted=True)


def channel_with_state(switch: Values, loss: Values) -> Protocol:
    """A source sees the state of its channel in each slot, and may ``send`` a fresh sample.

    The channel goes round its states, which count from 0, as that of Gilbert and Elliott does with
    two. After Pan, Bedewy, Sun and Shroff, 2021. Its ``params`` are ``switch_j`` and ``loss_j``.

    Args:
        switch: The chance that the channel leaves each state after a slot.
        loss: The chance that a sample is lost in each.

    >>> channel_with_state([0.1, 0.25], [0.1, 0.8]).states
    ['0', '1']
    """
    switches = numbered("switch", checks.vector("switch", switch))
    losses = checks.per_node("loss", checks.vector("loss", loss), len(switches), "state")

    def rules(state: int) -> Iterator[Event]:
        leaves = f"switch_{state + 1}"
        lost = f"loss_{state + 1}"
        for to, chance in (((state + 1) % len(switches), leaves), (state, f"(1 - {leaves})")):
            yield Event("idle", to, chance=chance)
            yield Event("send", to, chance=f"{chance} * {lost}", choice=True)
            yield Event("send", to, chance=f"{chance} * (1 - {lost})", sets=_FRESH, choice=True)

    return Protocol(rules, 0, switches | numbered("loss", losses), slotted=True)


def queries(period: int, success: Number) -> Protocol:
    """The age counts only when the monitor is asked. In any slot the source may ``send``.

    After Chiariotti and others, "Query age of information", 2022. The state counts the slots since
    the last query. Its one parameter is ``success``.

    Args:
        period: The slots from one query to the next.
        success: The chance that a fresh sample gets through.

    >>> len(queries(8, 0.6).states)
    8
    """
    period = checks.count("period", period, 1, 10_000)

    def rules(phase: int) -> Iterator[Event]:
        following = (phase + 1) % period
        yield Event("idle", following)
        yield Event("send", following, chance="success", sets=_FRESH, choice=True)
        yield Event("send", following, choice=True)

    return Protocol(rules, 0, {"success": success}, slotted=True, counted=lambda phase: phase == 0)


def preempt_or_wait(
    service_rate: Number = 1.0,
    *,
    service: Distribution = _EXPONENTIAL,
    setup: float = 0.0,
    preempt: bool = True,
) -> Protocol:
    """An idle source may ``send`` a fresh update, and a busy one may ``replace`` its update.

    After Arafa, Yates and Poor, "Timely cloud computing: preemption and waiting", 2019. The states
    are ``idle``, ``setup`` and ``serving``. Its one parameter is ``mu``.

    Args:
        service_rate: One over the mean of the random part of a service.
        service: The shape of that part.
        setup: A fixed time before it. Without one, exponential service is best replaced always.
        preempt: Whether the source may replace an update. If not, this is "Update or wait".

    >>> preempt_or_wait(setup=0.5).event_names
    ['send', 'set up', 'replace', 'serve']
    """
    setup = float(checks.times("setup", setup)[0])
    first = "setup" if setup else "serving"

    def rules(state: str) -> Iterator[Event]:
        if state == "idle":
            yield Event("send", first, sets={"packet": 0}, choice=True)
            return
        if state == "setup":
            yield Event("set up", "serving", 1 / setup, Deterministic())
        else:
            yield Event("serve", "idle", "mu", service, sets={"monitor": "packet"})
        if preempt:
            clock = "set up" if setup else "serve"
            yield Event("replace", first, sets={"packet": 0}, restarts=[clock], choice=True)

    return Protocol(rules, "idle", {"mu": service_rate})
