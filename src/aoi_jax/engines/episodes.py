"""The ways that a system can go and that a run might meet too seldom, such as its outages."""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array


class Episodes(NamedTuple):
    """What the rules say of each way before any run, in the engine's unit of time.

    After a stall of an exponential length with the mean L, the area under the age is L**2 more.
    """

    rate: Array  # (rows, ways): how often it begins
    stall: Array  # (rows, ways): that L; or 0 for a way that brings a fresh update

    @classmethod
    def none(cls, rows: int) -> "Episodes":
        """For a system in which nothing can be rare."""
        return cls(np.zeros((rows, 0)), np.zeros((rows, 0)))
