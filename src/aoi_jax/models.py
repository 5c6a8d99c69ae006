"""Published models, each a short function that returns a ``Protocol``. Copy one to start your own.

Each names the paper that its model comes from. Details, such as the moment at which a unit of
energy is spent, are as the docstring says, and may differ from the paper's.
"""

from aoi_jax.systems.published.channels import (
    csma,
    incorrect_information,
    markov_environment,
    retransmission,
)
from aoi_jax.systems.published.choices import (
    channel_with_state,
    harq,
    incorrect_information_in_slots,
    preempt_or_wait,
    queries,
)
from aoi_jax.systems.published.queues import deadline, lcfs, priorities
from aoi_jax.systems.published.sources import energy_harvesting, update_or_wait, window

__all__ = [
    "channel_with_state",
    "csma",
    "deadline",
    "energy_harvesting",
    "harq",
    "incorrect_information",
    "incorrect_information_in_slots",
    "lcfs",
    "markov_environment",
    "preempt_or_wait",
    "priorities",
    "queries",
    "retransmission",
    "update_or_wait",
    "window",
]

__path__: list[str] = []  # it was a package, and old pickles name its modules
