"""Which systems have paths that can pause."""

from aoi_jax import checks
from aoi_jax.simulation.job import simulable
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.system import System


def pausable(question: str, value: object, *arguments: object) -> System:
    """A checked line, network or protocol."""
    system = simulable(value)
    checks.require_host(question, system, *arguments)
    if isinstance(system, Scheduled):
        raise ValueError(
            f"{question} follows the events of a line, a network or a protocol, and a channel has "
            "none. Write its rules as a Protocol with slotted=True, or use simulate."
        )
    return system
