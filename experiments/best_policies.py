"""Models with choices whose optima are known from other methods."""

import itertools
import math

import aoi_jax as aoi
from aoi_jax import Event, Protocol, models


def random_arrivals():
    """Two users get a sample in a slot by chance, and one may be delivered (Hsu and others)."""

    def rules(has):
        for to in itertools.product([False, True], repeat=2):
            chance = math.prod(p if new else 1 - p for p, new in zip([0.6, 0.3], to, strict=True))
            yield Event("idle", to, chance=chance)
            for user in (user for user in range(2) if has[user]):
                yield Event(f"send {user}", to, chance=chance, sets={"ab"[user]: 0}, choice=True)

    return Protocol(rules, (False, False), monitors=["a", "b"], slotted=True)


def battery(units):
    """An update costs a unit of energy, and arrives at once."""

    def rules(level):
        if level < units:
            yield Event("harvest", level + 1, rate=1.0)
        if level:
            yield Event("send", level - 1, sets={"monitor": 0}, choice=True)

    return Protocol(rules, 0)


def acknowledged(service, rate=1.0, delay=0.0, loss=0.0):
    """One update in flight, whose ACK or NACK takes a fixed time."""

    def rules(state):
        if state == "idle":
            yield Event("send", "serving", sets={"packet": 0}, choice=True)
        elif state == "serving":
            yield Event("serve", "answer", rate, service, chance=loss)
            yield Event("serve", "answer", sets={"monitor": "packet"})
        else:
            yield Event("answer", "idle", 1 / delay if delay else math.inf, aoi.Deterministic())

    return Protocol(rules, "idle")


# A model, its budget, and its least cost by a linear program.
IN_SLOTS = {
    "HARQ": (lambda: models.harq([0.5, 0.25, 0.125, 0.0625]), {("send", "again"): 0.4}, 3.1448451),
    "queries": (lambda: models.queries(8, 0.6), {"send": 0.2}, 2.8623947),
    "random arrivals": (random_arrivals, None, 5.5348441),
    "incorrect information": (
        lambda: models.incorrect_information_in_slots(8, 0.8, 0.8),
        {"send": 0.12},
        2.0855003,
    ),
    "a channel with a state": (
        lambda: models.channel_with_state([0.1, 0.25], [0.1, 0.8]),
        {"send": 0.3},
        2.9993395,
    ),
}

# A model, its least age by a renewal formula, and its thresholds. Without those it is a bound.
_SEND = ("idle", "send")
IN_TIME = {
    "a battery of 2": (
        lambda: battery(2),
        0.71975404,
        {(1, "send"): 1.4790719, (2, "send"): 0.7197540},
    ),
    "service of 0 or 2": (
        lambda: acknowledged(aoi.Empirical([0, 2])),
        1.8284271,
        {_SEND: 0.8284271},
    ),
    "a battery of 1": (lambda: battery(1), 0.90120103, {(1, "send"): 0.9012010}),
    "exponential service": (lambda: acknowledged(aoi.Exponential()), 1.9012010, {_SEND: 0.9012010}),
    "late answers": (
        lambda: acknowledged(aoi.Empirical([0.2] * 4 + [5]), 1 / 1.16, 0.5),
        2.8595935,
        {_SEND: 1.6995935},
    ),
    "late answers and loss": (
        lambda: acknowledged(aoi.Exponential(), 1.0, 0.5, 0.3),
        2.7135799,
        {_SEND: 1.0707228},
    ),
    "lognormal service": (lambda: acknowledged(aoi.LogNormal(1.0)), 2.160535, {_SEND: 1.160535}),
    "preempt or wait": (lambda: models.preempt_or_wait(setup=0.5), 2.38795, {}),
}
