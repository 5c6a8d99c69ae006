"""How a simulation ended."""

import enum


class Status(enum.IntEnum):
    """The ``status`` of a result. Outside a trace, a failure is raised as a ValueError instead.

    From ``INVALID`` on, the result holds NaN.

    >>> Status(4).name
    'UNSTABLE'
    """

    OK = 0
    SHORT_WARMUP = 1
    """The given warm-up is too short, so the figures may be biased."""
    INVALID = 2
    """A rate, loss, threshold or warm-up is out of range."""
    TOO_LONG = 3
    """The run would pass a size limit."""
    UNSTABLE = 4
    """An ``fcfs`` node is overloaded."""
    SILENT = 5
    """Nothing, or next to nothing, leaves a node."""
    NO_DELIVERIES = 6
    """The window was too short to see an update leave every node."""
    OVERFLOW = 7
    """A waiting room or a pure delay held more updates than its ``room``."""
    BAD_POLICY = 8
    """A slotted policy chose a source that does not exist."""
    STUCK = 9
    """A protocol kept on with events that take no time."""
    NO_MEAN = 10
    """A penalty grows as fast as the tail of the age falls, or is not a number."""
