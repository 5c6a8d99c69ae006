"""Channels that fail, change or are shared, and a source whose value matters."""

import math
from collections.abc import Iterable, Iterator, Sequence

from aoi_jax import checks
from aoi_jax.arguments import Number, Values
from aoi_jax.systems.distributions import Distribution, Exponential
from aoi_jax.systems.protocols.event import Event
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import numbered

_EXPONENTIAL = Exponential()


def retransmission(
    arrival_rate: Number,
    service_rate: Number,
    loss: Number,
    *,
    attempts: int | None = None,
    preempt: bool = True,
    service: Distribution = _EXPONENTIAL,
) -> Protocol:
    """A failed attempt is repeated at once, with the same stamp. There is no waiting place.

    From Chen and Huang, 2016. Its ``params`` are ``lambda``, ``mu`` and ``loss``.

    Args:
        arrival_rate: Poisson updates per unit time.
        service_rate: One over the mean time of an attempt.
        loss: The chance that an attempt fails.
        attempts: After so many the update is dropped. By default it is sent until it arrives.
        preempt: Whether a new update replaces the one in service, or is dropped.
        service: The shape of an attempt's time.

    >>> len(retransmission(0.5, 1.0, 0.4, attempts=2).states)
    3
    """
    most = None if attempts is None else checks.count("attempts", attempts, 1, 10_000)

    def rules(attempt: int) -> Iterator[Event]:
        if preempt or not attempt:
            yield Event("arrive", 1, "lambda", sets={"packet": 0}, restarts=["send"])
        if attempt:
            following = 1 if most is None else (attempt + 1) % (most + 1)
            yield Event("send", following, "mu", service, chance="loss")
            yield Event("send", 0, "mu", service, sets={"monitor": "packet"})

    return Protocol(rules, 0, {"lambda": arrival_rate, "mu": service_rate, "loss": loss})


def markov_environment(
    switch_rates: Values,
    arrival_rates: Values,
    service_rates: Values,
    loss: Values = 0.0,
    *,
    preempt: bool = True,
) -> Protocol:
    """One exponential server, in an environment that goes round its states in turn.

    It covers Gilbert-Elliott loss, a server that is on or off, and a modulated source. After Huang
    and Qian, 2017. Its ``params`` are ``switch_j``, ``lambda_j``, ``mu_j`` and ``loss_j``.

    Args:
        switch_rates: The rate at which the environment leaves each state.
        arrival_rates: The rate of updates: one, or one for each state; likewise the next two.
        service_rates: The rate of the server. At 0 it keeps its update, and resumes later.
        loss: The chance that an update is erased as its service ends.
        preempt: Whether a new update replaces the one in service, or is dropped.

    >>> len(markov_environment([0.2, 0.5], 1.0, [2.0, 0.0]).states)
    4
    """
    params = numbered("switch", checks.vector("switch_rates", switch_rates))
    count = len(params)
    for stem, values in (("lambda", arrival_rates), ("mu", service_rates), ("loss", loss)):
        params |= numbered(stem, checks.per_node(stem, checks.vector(stem, values), count, "state"))

    def rules(state: tuple[int, bool]) -> Iterator[Event]:
        mood, busy = state
        yield Event("switch", (mood % count + 1, busy), f"switch_{mood}")
        if preempt or not busy:
            yield Event("arrive", (mood, True), f"lambda_{mood}", sets={"packet": 0})
        if busy:
            yield Event("serve", (mood, False), f"mu_{mood}", chance=f"loss_{mood}")
            yield Event("serve", (mood, False), f"mu_{mood}", sets={"monitor": "packet"})

    return Protocol(rules, (1, False), params)


def csma(
    backoff_rates: Values, service_rates: Values, conflicts: Iterable[tuple[int, int]] | None = None
) -> Protocol:
    """Idealised CSMA: a link counts down while none in conflict with it sends, and then samples.

    From Maatouk, Assaad and Ephremides, "On the age of information in a CSMA environment", 2020.
    Its ``params`` are ``backoff_i`` and ``mu_i``, and its monitors ``link 1`` and so on.

    Args:
        backoff_rates: The rate of each link's exponential back-off.
        service_rates: The rate of its exponential transmission: one, or one for each link.
        conflicts: Pairs of indices, from 0, of links that cannot both send; by default all pairs.

    >>> len(csma([2.0, 2.0, 2.0], 1.0, conflicts=[(0, 1), (1, 2)]).states)
    5
    """
    backoffs = numbered("backoff", checks.vector("backoff_rates", backoff_rates))
    links = range(1, len(backoffs) + 1)
    rates = checks.per_node(
        "service_rates", checks.vector("service_rates", service_rates), len(links), "link"
    )
    pairs = (
        None
        if conflicts is None
        else {frozenset(checks.node_index(i, len(links)) + 1 for i in pair) for pair in conflicts}
    )

    def rules(sending: tuple[int, ...]) -> Iterator[Event]:
        for link in links:
            if link in sending:
                rest = tuple(other for other in sending if other != link)
                yield Event(
                    f"deliver {link}", rest, f"mu_{link}", sets={f"link {link}": f"sample {link}"}
                )
            elif not any(pairs is None or {link, other} in pairs for other in sending):
                joined = tuple(sorted((*sending, link)))
                yield Event(f"start {link}", joined, f"backoff_{link}", sets={f"sample {link}": 0})

    return Protocol(rules, (), backoffs | numbered("mu", rates), [f"link {link}" for link in links])


def incorrect_information(
    jump_rates: Sequence[Sequence[float]], sampling_rate: Number, service_rate: Number = math.inf
) -> Protocol:
    """The age of incorrect information: 0 while the estimate is right, else the time since it was.

    A Markov source is sampled at Poisson times. The metric is that of Maatouk, Kriouile, Assaad and
    Ephremides, 2020. Its ``params`` are ``lambda`` and ``mu``.

    Args:
        jump_rates: A square matrix of the rates at which the source goes from one value to another.
        sampling_rate: Samples per unit time.
        service_rate: The rate of the preemptive exponential server that they cross; by default
            none.

    >>> incorrect_information([[0, 0.2], [0.6, 0]], 1.0).params["lambda"]
    1.0
    """
    State = tuple[int, int | None, int]  # the source's value, the one in service, and the estimate

    def event(name: str, to: State, rate: float | str) -> Event:
        return Event(name, to, rate, sets={"monitor": 0} if to[0] == to[2] else {})

    def rules(state: State) -> Iterator[Event]:
        value, sample, estimate = state
        if sample is not None:
            yield event("deliver", (value, None, sample), "mu")
        yield event("sample", (value, value, estimate), "lambda")
        for other, rate in enumerate(jump_rates[value]):
            if other != value and rate:
                yield event(f"jump to {other}", (other, sample, estimate), rate)

    def frozen(state: State) -> list[str]:
        return ["monitor"] * (state[0] == state[2])

    return Protocol(
        rules, (0, None, 0), {"lambda": sampling_rate, "mu": service_rate}, frozen=frozen
    )
