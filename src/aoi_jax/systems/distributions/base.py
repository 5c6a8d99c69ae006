"""What a distribution offers, and the defaults that a user's own class gets from its draws."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax import float64, sharding
from aoi_jax._jax.tracing import Array, Host, is_traced

Uniforms = Callable[[Any], jax.Array]
Reader = Callable[[Any], jax.Array]  # a distribution's numbers, by their index


class Distribution(abc.ABC):
    """A shape with mean 1. To add one, make a frozen dataclass that defines ``draw``.

    >>> @dataclasses.dataclass(frozen=True)
    ... class Coin(Distribution):
    ...     def draw(self, uniform):
    ...         return jnp.where(uniform(0) < 0.5, 0.5, 1.5)
    >>> round(Coin().moment(2), 2)
    1.25
    """

    continuous: ClassVar[bool] = False
    """True promises that no single value has a positive probability, so that no tie occurs."""

    @abc.abstractmethod
    def draw(self, uniform: Uniforms) -> jax.Array:
        """Turn uniform numbers into draws, elementwise, with ``jax.numpy``.

        ``uniform(0)``, ``uniform(1)``, ... are independent arrays of numbers in (0, 1).
        """

    @property
    def tail_index(self) -> float:
        """Moments of this order and above are infinite. Override it for a power-law tail."""
        return math.inf

    def moment(self, order: int) -> float:
        """E[X ** order], which sizes the warm-up. By default it is estimated from draws."""
        return math.inf if order >= self.tail_index else float(np.mean(_trial(self) ** order))

    def lattice(self) -> tuple[float, float]:
        """The step of the lattice that the draws stay near, and their variance around it."""
        return rhythm(_trial(self))

    def chance_below(self, time: float) -> float:
        """P(0 < X < time), for a tiny time."""
        return float(np.mean((_trial(self) > 0) & (_trial(self) < time)))


class Standard(Distribution):
    """A built-in family. Its numbers are data to a kernel, so new ones compile nothing."""

    bounds: ClassVar[tuple[float, float]] = (0, math.inf)
    """Its parameter is above the first, and at most the second."""

    typical: ClassVar[float] = 1.0
    """The parameter to plan a run with, where a trace hides the real one."""

    def draw(self, uniform: Uniforms) -> jax.Array:
        """Turn uniform numbers into draws."""
        return self.sample(jnp.asarray(self.numbers).__getitem__, uniform)

    @property
    def numbers(self) -> Host:
        """What ``sample`` and ``score`` read."""
        return np.array(dataclasses.astuple(self), float)  # type: ignore[call-overload]

    @staticmethod
    @abc.abstractmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        """``draw``, for the member of the family whose numbers ``read`` gives."""

    @staticmethod
    def score(read: Reader, draws: jax.Array) -> jax.Array:
        """The derivative of a draw's log-density by the log of the rate. Its mean is zero.

        A family without one gives another function of mean zero, which serves as a control.
        """
        return 1 - draws

    @property
    def information(self) -> float | None:
        """The variance of the score, or None where the support moves with the rate."""
        return None

    @property
    def erlang_phases(self) -> int | None:
        """How many equal exponential phases add up to a draw, if any number does."""
        return None

    def lattice(self) -> tuple[float, float]:
        return 1.0, self.moment(2) - 1

    def chance_below(self, time: float) -> float:
        return 0.0

    def laplace(self, s: jax.Array) -> jax.Array:
        """E[exp(-s X)] for one s, by quadrature unless the family has a closed form."""
        points, weights = self.quadrature()
        return jnp.sum(weights * jnp.exp(-s * points))

    def survival_transform(self, s: jax.Array) -> jax.Array:
        """(1 - ``laplace(s)``) / s, without the digits that the subtraction loses near s = 0."""
        points, weights = self.quadrature()
        return jnp.sum(weights * -jnp.expm1(-s * points)) / s

    @abc.abstractmethod
    def quadrature(self) -> tuple[Host, Host]:
        """Points and weights for the mean of a smooth function of a draw."""

    @abc.abstractmethod
    def survival(self) -> tuple[Host, Host]:
        """Rising points, and P(X > point) at each, as ``Survival`` holds them."""

    @abc.abstractmethod
    def cdf(self, x: jax.Array) -> jax.Array:
        """P(X <= x), for positive x."""


def standard(shape: Distribution) -> Standard | None:
    """The distribution, if it is built in. A user's subclass may draw anything, so it is not."""
    own = type(shape).__module__.startswith(__package__ or "")
    return shape if own and isinstance(shape, Standard) else None


def parameter(shape: Distribution) -> Array | float | None:
    """The parameter of a built-in family that has one, such as a gamma's shape."""
    return next(iter(vars(shape).values()), None) if standard(shape) and shape.continuous else None


def with_parameter(shape: Distribution, value: Array | float) -> Distribution:
    """Another member of the same family."""
    family: Callable[[Array | float], Distribution] = type(shape)
    return family(value)


def rhythm(draws: Host) -> tuple[float, float]:
    """``Distribution.lattice`` from a sample: a few values may all be multiples of one step."""
    values = np.unique(draws[draws > 0])
    if len(values) <= 16:
        ratios = [Fraction(value / values[0]).limit_denominator(16) for value in values]
        if np.allclose(values / values[0], np.array(ratios, float), rtol=1e-9):
            return float(values[0]) / math.lcm(*(ratio.denominator for ratio in ratios)), 0.0
    return 1.0, float(draws.var())


def check_distribution(name: str, value: object) -> None:
    """Refuse anything but a hashable distribution whose draws have mean 1."""
    if not isinstance(value, Distribution):
        raise ValueError(
            f"{name} must be a distribution such as Exponential() or Gamma(2), not {value!r}."
        )
    if standard(value):
        return
    if type(value).__hash__ is None:
        raise ValueError(f"{name}: {value!r} is not hashable. Use @dataclass(frozen=True).")
    draws = _trial(value)
    if not np.all(np.isfinite(draws) & (draws >= 0)):
        raise ValueError(f"{name}: {value!r} draws negative or non-finite times. Mend its draw().")
    # A sample mean says little when the variance is infinite.
    if value.tail_index > 2 and abs(draws.mean() - 1) > 6 * draws.std() / draws.size**0.5 + 1e-6:
        raise ValueError(
            f"{name}: {value!r} has mean {draws.mean():.4g}, but a distribution must have mean 1. "
            "Divide its draws by their mean, and let the rate set the scale."
        )


def set_parameter(owner: object, field: str, holds: Callable[[float], bool], demand: str) -> None:
    """Check a field of a frozen dataclass, and store it as a float."""
    name = f"the {field} of {type(owner).__name__}"
    value = checks.scalar(name, getattr(owner, field))
    if is_traced(value):
        object.__setattr__(owner, field, value)
        return
    if not holds(float(value)):
        raise ValueError(f"{name} is {value:g}, but must be {demand}.")
    object.__setattr__(owner, field, float(value))


@functools.lru_cache(maxsize=16)
def _trial(distribution: Distribution) -> Host:
    """A fixed sample of a user's distribution."""
    with sharding.outside_traces(), float64.scope():

        def uniform(index: jax.Array) -> jax.Array:
            key = jax.random.fold_in(jax.random.key(0), index)
            return jax.random.uniform(key, (2**18,), jnp.float64, minval=2.0**-53)

        return np.asarray(distribution.draw(uniform), np.float64)
