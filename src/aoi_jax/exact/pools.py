"""One Poisson source on a pool of exponential servers: preemptive ones, or infinitely many."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from aoi_jax.exact.common import LAW, MEANS, Chain, Feed, Formula, Method, Values
from aoi_jax.systems.distributions import Exponential

POOL = Method("a pool of preemptive servers", "Yates, ISIT 2018", ("age",))
ENDLESS = Method(
    "M/M/∞", "Kam, Kompella, Nguyen and Ephremides, 2016", (*MEANS, "age_variance", *LAW)
)


def formula(chain: Chain) -> Formula | None:
    """The formula of this family that fits a chain."""
    if not chain.poisson or chain.service != (Exponential(),):
        return None
    (link,) = chain.links
    if link.servers == math.inf:
        return Formula(ENDLESS, endless)
    return (
        Formula(POOL, pool, (int(link.servers),))
        if chain.alone and link.discipline == "preempt"
        else None
    )


def pool(feed: Feed, servers: int) -> Values:
    """An arrival takes an idle server, or else replaces the oldest update in service."""
    load = feed.own / feed.speeds[0]
    products = jnp.cumprod(jnp.append(1, load / (np.arange(1, servers) + load)))
    return {"age": (products[-1] / servers + products.sum() / load) / feed.speeds[0]}


def endless(feed: Feed) -> Values:
    """The age passes x if none of the updates of the last x has arrived."""
    rate = feed.own
    speed = feed.speeds[0]

    def tail(age: jax.Array) -> jax.Array:
        return jnp.exp(-rate * (age + jnp.expm1(-speed * age) / speed))

    def integrals(scale: jax.Array, decay: jax.Array | float) -> tuple[jax.Array, jax.Array]:
        """Of the tail times exp(-decay x), and of x times that."""
        points, weights = Exponential().quadrature()
        ages = stop_gradient(scale) * points
        terms = (
            weights * np.exp(points) * stop_gradient(scale) * tail(ages) * jnp.exp(-decay * ages)
        )
        return terms.sum(), terms @ ages

    scale = 1 / rate + 1 / jnp.sqrt(rate * speed)
    age, half_square = integrals(scale, 0.0)
    fresh, weighted = integrals(jnp.minimum(scale, 1 / speed), speed)  # not overtaken in its delay
    means = {"age": age, "throughput": rate * speed * fresh, "delay": weighted / fresh}
    return means | {"age_variance": 2 * half_square - age**2, "violation": tail}
