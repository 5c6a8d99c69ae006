"""Poisson sources on one server with any service time, or on two FCFS queues in tandem.

An update that the link will lose is, to the monitor, an update of another source.
"""

import jax
import jax.numpy as jnp

from aoi_jax.exact import transforms
from aoi_jax.exact.common import LAW, MEANS, Chain, Feed, Formula, Method, Values
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.distributions.base import Standard

PREEMPTIVE = Method("M/G/1/1 preemptive", "Najm and Telatar, 2018", MEANS)
BLOCKING = Method("M/G/1/1 blocking", "Najm, Yates and Soljanin, 2017", MEANS)
FCFS = Method("M/G/1 FCFS", "Inoue and Takine, arXiv:2404.05167", MEANS)
MM1 = Method(
    "M/M/1 FCFS", "Inoue, Masuyama, Takine and Tanaka, 2019", (*MEANS, "age_variance", *LAW)
)
TANDEM = Method("two FCFS queues in tandem", "Kam and Kompella, 2022", MEANS)


def formula(chain: Chain) -> Formula | None:
    """The formula of this family that fits a chain."""
    kinds = tuple(link.discipline for link in chain.links)
    if not chain.poisson or any(link.servers != 1 for link in chain.links):
        return None
    if chain.alone and all(shape == Exponential() for shape in chain.service):
        if kinds == ("fcfs",):
            return Formula(MM1, mm1, queues=True)
        if kinds == ("fcfs", "fcfs"):
            return Formula(TANDEM, tandem, queues=True)
    known = {
        ("preempt",): (PREEMPTIVE, preemptive),
        ("block",): (BLOCKING, blocking),
        ("fcfs",): (FCFS, fcfs),
    }
    return Formula(*known[kinds], chain.service, kinds == ("fcfs",)) if kinds in known else None


def preemptive(feed: Feed, service: Standard) -> Values:
    """An update is delivered if no other arrives during its service."""
    speed = feed.speeds[0]
    survives, weighted = transforms.laplace(service, feed.total / speed)
    throughput = feed.own * survives
    return {"age": 1 / throughput, "throughput": throughput, "delay": weighted / survives / speed}


def blocking(feed: Feed, service: Standard) -> Values:
    """An update is delivered if it finds the server idle."""
    speed = feed.speeds[0]
    load = feed.total / speed
    age = (1 + load) / feed.own + load * service.moment(2) / speed / (2 * (1 + load))
    return {"age": age, "throughput": feed.own / (1 + load), "delay": 1 / speed}


def fcfs(feed: Feed, service: Standard) -> Values:
    """One unbounded queue, with the mean delay of Pollaczek and Khinchine."""
    speed = feed.speeds[0]
    load = feed.total / speed
    others = (feed.total - feed.own) / speed
    delay = (1 + load * service.moment(2) / (2 * (1 - load))) / speed
    gamma = transforms.root(lambda s: load - others * service.laplace(s) - s, load)
    age = delay + (others + (1 - load) / service.laplace(gamma)) / feed.own
    return {"age": age, "throughput": feed.own, "delay": delay}


def mm1(feed: Feed) -> Values:
    """The whole law of the age."""
    rate = feed.own
    speed = feed.speeds[0]
    spare = speed - rate
    load = rate / speed

    def tail(age: jax.Array) -> jax.Array:
        passing = -speed / spare * jnp.expm1(-spare * age) - rate * age * jnp.exp(-spare * age)
        return jnp.exp(-spare * age) + jnp.exp(-rate * age) * passing

    age = (1 + 1 / load + load**2 / (1 - load)) / speed
    square = 2 / spare**2 + 2 * (speed + rate) / (speed * rate**2) - 4 * rate / speed**3
    return {
        "age": age,
        "throughput": rate,
        "delay": 1 / spare,
        "age_variance": square - age**2,
        "violation": tail,
    }


def tandem(feed: Feed) -> Values:
    """Each queue adds its own terms, and the two together one more."""
    rate = feed.own
    speeds = feed.speeds
    loads = rate / speeds
    age = (
        1 / rate
        + jnp.sum(1 / speeds + loads**2 / (speeds - rate))
        + loads.prod() / (speeds.sum() - rate)
    )
    return {"age": age, "throughput": rate, "delay": jnp.sum(1 / (speeds - rate))}
