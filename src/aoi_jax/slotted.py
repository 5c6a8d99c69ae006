"""Slotted time: many sources share one unreliable channel, and a policy picks who sends.

The age is a whole number, read once a slot. A fresh sample that is delivered has age 1 in the next
slot. Papers that integrate a continuous sawtooth report 1/2 more, and those that reset the age to 0
report 1 less.
"""

from aoi_jax.design.optimum import Optimum, optimal
from aoi_jax.design.training import Trained, train
from aoi_jax.exact.channels import exact_age, exact_cost, lower_bound
from aoi_jax.files.channel_file import load
from aoi_jax.simulation.schedule import Schedule, simulate
from aoi_jax.systems.channels.channel import Channel
from aoi_jax.systems.channels.policies import POLICIES, Aloha, WithMemory
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.channels.slot import State, step

__all__ = [
    "POLICIES",
    "Aloha",
    "Channel",
    "Optimum",
    "Schedule",
    "Scheduled",
    "State",
    "Trained",
    "WithMemory",
    "exact_age",
    "exact_cost",
    "load",
    "lower_bound",
    "optimal",
    "simulate",
    "step",
    "train",
]

__path__: list[str] = []  # it was a package, and old pickles name its modules
