"""A penalty: a user's cost as a function of the age."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aoi_jax import checks
from aoi_jax._jax import float64, programs, sharding
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Penalty

_STEEPEST_POWER = 24  # a penalty that outgrows age ** this is treated as exponential
_SMOOTH_POWER = 4  # of the age: a slope may grow so fast, and by the next factor, without surprise
_SMOOTH_FACTOR = 2
_STEPS_OF_A_TREND = 3


@dataclasses.dataclass(frozen=True)
class Checked:
    """A penalty that equals another if both compute the same, so that it compiles only once."""

    function: Penalty = dataclasses.field(compare=False)
    fingerprint: str

    @classmethod
    def of(cls, function: object) -> "Checked":
        """Check a user's function."""
        if isinstance(function, Checked):
            return function
        if not callable(function):
            raise ValueError(
                f"penalty must be a function, as in lambda age: age**2, not {function!r}."
            )
        try:
            with sharding.outside_traces(), float64.scope():
                age = jax.ShapeDtypeStruct((), jnp.float64)
                program, numbers = programs.hoist(
                    lambda age: jnp.asarray(function(age)).reshape(()), age
                )
        except jax.errors.UnexpectedTracerError:
            raise ValueError(_TRACED) from None
        except TypeError as error:
            raise ValueError(
                "the penalty must take one age and return one number, in jax.numpy: use jnp.exp "
                "for np.exp or math.exp, and jnp.where for if."
            ) from error
        checks.require_concrete(numbers, _TRACED)
        return cls(function, program.digest(numbers))

    def __call__(self, ages: jax.Array) -> jax.Array:
        """The penalty of each age."""
        found = jax.vmap(lambda age: jnp.asarray(self.function(age)))(ages.ravel())
        return found.reshape(ages.shape).astype(ages.dtype)

    def at(self, ages: Host) -> Host:
        """The same on the host, in float64."""
        with sharding.outside_traces(), float64.scope():
            return np.asarray(self(jnp.asarray(ages, jnp.float64)))

    def power(self, typical: float) -> float:
        """The power of the age that it grows as, far past a typical age; inf if it outgrows all."""
        near, far = np.abs(self.at(typical * np.array([1e4, 1e6])))
        with np.errstate(all="ignore"):
            power = float(np.log(far / near) / np.log(100)) if far and near else 0.0
        return round(power, 2) if power <= _STEEPEST_POWER else np.inf

    def growth_rate(self, age: float, step: float) -> float:
        """The slope of its logarithm over a step from an age."""
        near, far = np.abs(self.at(np.array([age, age + step])))
        with np.errstate(all="ignore"):
            return (
                float(np.log(far / near) / step)
                if np.isfinite(far) and near
                else np.inf
                if far
                else 0.0
            )


def surprises(ages: Host, values: Host) -> Host:
    """By how much each step of a penalty exceeds the trend of the few steps before it.

    A low power of the age has none. A wall at a deadline has one.
    """
    with np.errstate(all="ignore"):
        trend = np.diff(ages) * ages[1:] ** _SMOOTH_POWER
        steps = np.nan_to_num(np.abs(np.diff(values)), posinf=0)
        earlier = np.pad(steps / trend, (_STEPS_OF_A_TREND, 0), "edge")[:-1]
        steepest = sliding_window_view(earlier, _STEPS_OF_A_TREND).max(1)
        return np.asarray(np.maximum(steps - _SMOOTH_FACTOR * steepest * trend, 0))


_TRACED = "the numbers inside a penalty cannot be traced. Pass plain ones."
NOT_A_NUMBER = (
    "the penalty gives NaN, or passes the range of floating-point numbers, at some ages. Define it "
    "for every age from 0 up, and if it grows very fast, cap it with jnp.minimum."
)
