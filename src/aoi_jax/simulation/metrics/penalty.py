"""The time average of a user's function of the age, which may grow too fast to have a mean."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.simulation.metrics import far_end
from aoi_jax.simulation.metrics.base import Doubt, Evidence, TimeAverage
from aoi_jax.systems.penalties import NOT_A_NUMBER, Checked

_FAR = 20  # mean times of the tail's decay, past its top quantile, where the growth is read
_MARGIN = 0.95  # for the noise of that rate
_TELLING_AGES = np.geomspace(1e-6, 1e6, 97)  # a sweep tells penalties apart by their values here
_REMEDY = "Use one that grows more slowly, or cap it with jnp.minimum."


@dataclasses.dataclass(frozen=True)
class Penalty(TimeAverage):
    """A cost as a function of the age, in the caller's unit of time."""

    function: Checked

    name = "penalty"
    heading = "penalty"
    dimension = 0
    option = "penalty"
    when_fresh = np.nan
    stall_power = None  # it depends on the function, which ``doubts`` looks at

    @classmethod
    def asked(cls, value: Any) -> Self | None:
        return None if value is None else cls(Checked.of(value))

    def identity(self) -> dict[str, Any]:
        values = [f"{value:.6g}" for value in self.function.at(_TELLING_AGES)]
        return {"penalty": hashlib.sha256(str(values).encode()).hexdigest()}

    def at(self, age: Array, unit: Array | float) -> Array:
        return self.function(jnp.asarray(age * unit))

    def exact_query(self, thresholds: Array) -> tuple[str, Any]:
        return self.name, self.function

    def doubts(self, seen: Evidence) -> list[Doubt]:
        excess = self._excess(seen)
        where = seen.entry_name(int(excess.argmax()))
        if excess.max() >= 1:
            raise ValueError(
                f"the penalty has no mean at {where}: it grows about as fast as the tail of the "
                f"age falls, or faster. {_REMEDY}"
            )
        if not np.isfinite(seen.means[self.name]).all():
            raise ValueError(NOT_A_NUMBER)
        message = (
            f"the penalty has no error bar at {where}, and it is given as inf: it grows at least "
            f"half as fast as the tail of the age falls. {_REMEDY}"
        )
        if excess.max() >= 0.5:
            return [Doubt(message, np.where(excess >= 0.5, np.inf, 0))]
        return far_end.doubts(seen, self.name, lambda ages, _: self.function.at(ages), summed=False)

    def lacks_mean(self, ages_at: Callable[[tuple[float, ...]], Array]) -> Array | bool:
        if all(self.function.power(age) < np.inf for age in _TELLING_AGES[::16]):
            return False
        low, high = ages_at(far_end.LEVELS).T
        decay = far_end.decay_time(low, high)
        near, far = (jnp.abs(self.at(high + k * decay, 1.0)) for k in (_FAR, _FAR + 1))
        return jnp.any((far >= near * np.exp(_MARGIN)) & (near > 0))

    def _excess(self, seen: Evidence) -> Host:
        """(entries,): how fast it grows, over how fast the tail of the age falls.

        From 1 on it has no mean, and from 1/2 on no variance.
        """
        power = self.function.power(float(seen.means["age"].max()))
        if power == np.inf:
            return np.array([self._against_decay(*ages) for ages in seen.ages_at(far_end.LEVELS)])
        indices = seen.engine.clocks.tail_indices
        heavy = indices <= 2 * (power + 1)  # a stall of length X adds about X ** (power + 1)
        if not heavy.any():
            return np.zeros(len(seen.engine.entries))
        return np.asarray(seen.engine.affected(heavy) * (power + 1) / indices.min())

    def _against_decay(self, low: float, high: float) -> float:
        """The excess over an exponential tail, from the ages at ``far_end.LEVELS``."""
        scale = float(far_end.decay_time(np.array(low), np.array(high)))
        if not scale > 0:
            return 0.0
        return float(self.function.growth_rate(high + _FAR * scale, scale) * scale / _MARGIN)
