"""One source with any law of gaps: at its own place, or through one server."""

from aoi_jax.exact import transforms
from aoi_jax.exact.common import MEANS, Chain, Feed, Formula, Method, Values
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.distributions.base import Standard

_SOYSAL = "Soysal and Ulukus, 2021"
SOURCE = Method("a renewal source", "renewal theory", (*MEANS, "age_variance"))
FCFS = Method("G/M/1 FCFS", "Inoue, Masuyama, Takine and Tanaka, 2019", MEANS)
BLOCKING = Method("G/M/1/1 blocking", _SOYSAL, MEANS)
PREEMPTIVE = Method("G/G/1/1 preemptive", _SOYSAL, MEANS)


def formula(chain: Chain) -> Formula | None:
    """The formula of this family that fits a chain."""
    kinds = tuple(link.discipline for link in chain.links)
    gaps = chain.arrivals
    if gaps is None or any(link.servers != 1 for link in chain.links):
        return None
    if kinds == ("preempt",):
        return Formula(PREEMPTIVE, preemptive, (gaps, *chain.service))
    known = {(): (SOURCE, source), ("fcfs",): (FCFS, fcfs), ("block",): (BLOCKING, blocking)}
    if kinds in known and all(shape == Exponential() for shape in chain.service):
        return Formula(*known[kinds], (gaps,), kinds == ("fcfs",))
    return None


def source(feed: Feed, gaps: Standard) -> Values:
    """The time since the last renewal."""
    age = gaps.moment(2) / 2 / feed.own
    variance = gaps.moment(3) / 3 / feed.own**2 - age**2
    return {"age": age, "throughput": feed.own, "delay": 0 * age, "age_variance": variance}


def fcfs(feed: Feed, gaps: Standard) -> Values:
    """The delay is exponential. Its rate, over the source's, is the root of the usual equation."""
    rate = feed.own
    speed = feed.speeds[0]
    decay = transforms.root(lambda s: gaps.survival_transform(s) - rate / speed, speed / rate)
    age = (
        source(feed, gaps)["age"] + 1 / speed + transforms.laplace(gaps, decay)[1] / (decay * rate)
    )
    return {"age": age, "throughput": rate, "delay": 1 / (decay * rate)}


def blocking(feed: Feed, gaps: Standard) -> Values:
    """An update is delivered if the service before it ended within its gap."""
    rate = feed.own
    speed = feed.speeds[0]
    busy, weighted = transforms.laplace(gaps, speed / rate)
    age = source(feed, gaps)["age"] + weighted / rate / (1 - busy) + 1 / speed
    return {"age": age, "throughput": rate * (1 - busy), "delay": 1 / speed}


def preemptive(feed: Feed, gaps: Standard, service: Standard) -> Values:
    """An update is delivered if its service is no longer than the gap after it."""
    rate = feed.own
    wins, winning_time, shorter = transforms.race(service, gaps, rate / feed.speeds[0])
    age = source(feed, gaps)["age"] + shorter / wins / rate
    return {"age": age, "throughput": rate * wins, "delay": winning_time / wins / rate}
