"""Random systems in which something rare weighs on the age, for the coverage study.

Each maker takes a chance, and gives a call, its truth, and the rare things in one of its updates.
"""

import functools

import numpy as np
from scipy import optimize

import aoi_jax as aoi
from aoi_jax import Event, slotted

SIZES = [(64, 2000), (256, 4000)]  # paths and updates
OFTEN = 1000  # times in a run
DEADLINE = 15


def _down_after_a_delivery(state):
    if state == "idle":
        yield Event("arrive", "busy", rate="lam", sets={"packet": 0})
    elif state == "busy":
        yield Event("serve", "down", rate="mu", chance="p", sets={"monitor": "packet"})
        yield Event("serve", "idle", sets={"monitor": "packet"})
    else:
        yield Event("repair", "idle", rate="repair")


def outages(chance, repair, lam=1.0, mu=1.0):
    """A blocking server that goes down after a delivery with a chance."""
    params = {"lam": lam, "mu": mu, "p": chance, "repair": repair}
    return aoi.Protocol(_down_after_a_delivery, "idle", params=params)


def _sensor_fails(works):
    """The relay goes on sending what it has, so an outage shows in no throughput of events."""
    yield Event("relay", works, rate="mu", sets={"relay": "sensor"})
    yield Event("deliver", works, rate="nu", sets={"monitor": "relay"})
    if works:
        yield Event("sense", False, rate="lam", chance="fail")
        yield Event("sense", True, sets={"sensor": 0})
    else:
        yield Event("repair", True, rate="repair")


def _age(system, key, paths, updates):
    return aoi.simulate(system, key, paths=paths, updates=updates).age[-1]


def server(rng, chance, length):
    unit, mu = 10 ** rng.uniform(-3, 3), rng.uniform(1, 2)
    system = outages(chance, unit / length, unit, unit * mu)
    return functools.partial(_age, system), aoi.exact.age(system), chance * mu / (1 + mu)


def sensor(rng, chance, length):
    params = {"lam": 1.0, "mu": 2.0, "nu": rng.uniform(1, 3), "fail": chance, "repair": 1 / length}
    system = aoi.Protocol(_sensor_fails, True, params=params)
    return functools.partial(_age, system), aoi.exact.age(system), chance / (1 + chance * length)


def link(rng, chance, length):
    rate, loss = 10 ** rng.uniform(-3, 3), chance * length / (1 + chance * length)
    quick = aoi.Link("s", "m", 1e6 * rate, loss=loss, burst=length)
    net = aoi.Network([aoi.Source("s", rate)], [quick])
    return functools.partial(_age, net), (1 + loss * length + 1e-6) / rate, loss / length


def channel(rng, chance, length):
    bad = chance * length / (1 + chance * length)
    system = slotted.Channel([1 - bad], burst=length), "round-robin"
    return functools.partial(_age, system), 1 + bad * length, bad / length


def _wall(age):
    return age + 1e4 * (age > DEADLINE)


def deadline(rng, chance, length):
    """The age of one node with two equal rates is a gamma time."""
    rate = optimize.brentq(lambda x: np.log1p(x) - x - np.log(chance), 0, 50) / DEADLINE

    def penalty(key, paths, updates):
        line = aoi.Line(rate, [rate])
        return aoi.simulate(line, key, paths=paths, updates=updates, penalty=_wall).penalty

    return penalty, 2 / rate + 1e4 * chance, chance * (1 - 1 / (1 + rate * DEADLINE))


def rare_things(systems, tally, rng, often=False):
    """Chances from 1e-2 to 1e-8; or only those that the larger run meets ``OFTEN``."""
    makers = (server, sensor, link, channel, deadline)
    for index in range(systems):
        make = makers[index % len(makers)]
        chance = 10 ** rng.uniform(-2.6 if often else -8, -2)
        run, truth, share = make(rng, chance, round(10 ** rng.uniform(0.5, 2.3)))
        tally.systems += 1
        for paths, updates in SIZES:
            if often and share * paths * updates < OFTEN:
                continue
            for key in rng.integers(2**32, size=3):
                if (found := tally.run(run, key, paths, updates)) is not None:
                    tally.check(make.__name__, found, truth)
