"""A penalty is judged by where its weight lies, also beyond the ages that a run saw."""

from collections.abc import Callable

import numpy as np

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.simulation.metrics.base import Doubt, Evidence
from aoi_jax.simulation.statistics.rare import FEW_STALLS
from aoi_jax.systems.penalties import surprises

LEVELS = (0.99, 0.999)  # the quantiles between which the tail's rate of decay is read
_FARTHEST = 100  # mean times of that decay
_GLANCE = 1.25 ** np.arange(40)  # times the mean age


def decay_time(low: Array, high: Array) -> Array:
    """Over which the tail of the age falls by a factor e, from the ages at ``LEVELS``."""
    return (high - low) / float(np.log((1 - LEVELS[0]) / (1 - LEVELS[1])))


def doubts(seen: Evidence, name: str, at: Callable[[Host, int], Host], summed: bool) -> list[Doubt]:
    """The error from steps of a penalty at ages that the run passed too seldom, if it matters.

    ``at`` gives it at some ages of an entry. The tail is extended at its measured rate of decay,
    and a step at an age that is passed n times errs by min(n, sqrt(2 n)) passes.
    ``summed`` says that the metric is the sum over the entries.
    """
    typical = seen.means["age"]
    extremes = {int(typical.argmin()), int(typical.argmax())}
    glances = ((typical[entry] * _GLANCE, entry) for entry in extremes)
    if not any(surprises(ages, at(ages, entry)).any() for ages, entry in glances):
        return []
    errors = np.zeros(len(typical))
    for entry, (low, high) in enumerate(seen.ages_at(LEVELS)):
        decay = max(float(decay_time(low, high)), 1e-6 * high)
        at_high = seen.time * (1 - LEVELS[1]) / decay  # passes
        seldom = high + decay * np.log(at_high / FEW_STALLS)
        ages = max(seldom - 2 * decay, decay / 2) + decay * np.arange(0, _FARTHEST, 0.5)
        passes = at_high * np.exp(np.minimum((high - ages[:-1]) / decay, _FARTHEST))
        off = np.where(passes < FEW_STALLS, np.minimum(passes, np.sqrt(2 * passes)), 0)
        errors[entry] = surprises(ages, at(ages, entry)) @ off * decay / seen.time
    errors = np.full(len(errors), errors.sum()) if summed else errors
    matters = errors > seen.stderrs[name] / 2
    if not matters.any():
        return []
    where = "" if summed else f" at {seen.entry_name(int(matters.argmax()))}"
    message = (
        f"the penalty{where} rises steeply at ages that this run passed under {FEW_STALLS} times, "
        f"so its error is widened by their possible effect. {seen.remedy} Or use aoi_jax.exact, "
        "where it gives the law of the age."
    )
    return [Doubt(message, errors)]
