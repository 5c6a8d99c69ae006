"""Shapes of clocks. Each has mean 1: a clock is one draw divided by the rate."""

import abc
import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.tracing import Array
from aoi_jax.model import checks

Uniforms = Callable[[Array], Array]
MAX_SAMPLES = 1_000_000


class Distribution(abc.ABC):
    """A shape with mean 1. To add one, make a frozen dataclass that defines ``draw``."""

    continuous: ClassVar[bool] = False
    """True promises that no single value has a positive probability, so that no tie occurs."""

    @abc.abstractmethod
    def draw(self, uniform: Uniforms) -> Array:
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


@dataclasses.dataclass(frozen=True)
class Exponential(Distribution):
    """Memoryless clocks, as in the paper."""

    continuous = True

    def draw(self, uniform: Uniforms) -> Array:
        return -jnp.log(uniform(0).astype(jnp.float32))  # a float64 log costs several times more

    def moment(self, order: int) -> float:
        return math.factorial(order)


@dataclasses.dataclass(frozen=True)
class Deterministic(Distribution):
    """A fixed period or service time."""

    def draw(self, uniform: Uniforms) -> Array:
        return jnp.ones_like(uniform(0))

    def moment(self, order: int) -> float:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Gamma(Distribution):
    """Gamma clocks with variance ``1 / shape``. A whole ``shape`` gives an Erlang law."""

    shape: float
    continuous = True

    def __post_init__(self) -> None:
        # Below 0.2, many draws are too short for float64 times to tell apart.
        _set_parameter(self, "shape", lambda k: 0.2 <= k <= 1e6, "between 0.2 and 1e6")

    def draw(self, uniform: Uniforms) -> Array:
        if self.shape.is_integer() and self.shape <= 8:
            return -jnp.log(math.prod(uniform(i) for i in range(int(self.shape)))) / self.shape
        if self.shape >= 1:
            return _marsaglia_tsang(self.shape, uniform) / self.shape
        boost = uniform(0) ** (1 / self.shape)
        return _marsaglia_tsang(self.shape + 1, uniform) * boost / self.shape

    def moment(self, order: int) -> float:
        return math.prod(1 + i / self.shape for i in range(order))


@dataclasses.dataclass(frozen=True)
class Uniform(Distribution):
    """Uniform on ``[1 - spread, 1 + spread]``: a period with jitter."""

    spread: float = 1.0
    continuous = True

    def __post_init__(self) -> None:
        _set_parameter(self, "spread", lambda w: 0 < w <= 1, "above 0 and at most 1")

    def draw(self, uniform: Uniforms) -> Array:
        return 1 + self.spread * (2 * uniform(0) - 1)

    def moment(self, order: int) -> float:
        even = range(0, order + 1, 2)
        return sum(math.comb(order, k) * self.spread**k / (k + 1) for k in even)


@dataclasses.dataclass(frozen=True)
class LogNormal(Distribution):
    """Clocks whose logarithm is normal, with standard deviation ``sigma``."""

    sigma: float
    continuous = True

    def __post_init__(self) -> None:
        _set_parameter(self, "sigma", lambda s: 0 < s <= 5, "above 0 and at most 5")

    def draw(self, uniform: Uniforms) -> Array:
        return jnp.exp(self.sigma * _normal(uniform(0)) - self.sigma**2 / 2)

    def moment(self, order: int) -> float:
        return math.exp(order * (order - 1) * self.sigma**2 / 2)


@dataclasses.dataclass(frozen=True)
class Pareto(Distribution):
    """A power-law tail, ``P(X > x) ~ x ** -shape``, from the least value ``1 - 1 / shape``."""

    shape: float
    continuous = True

    def __post_init__(self) -> None:
        demand = "finite and above 1, or the tail is so heavy that the mean does not exist"
        _set_parameter(self, "shape", lambda a: 1 < a < math.inf, demand)

    def draw(self, uniform: Uniforms) -> Array:
        return (1 - 1 / self.shape) * uniform(0) ** (-1 / self.shape)

    @property
    def tail_index(self) -> float:
        return self.shape

    def moment(self, order: int) -> float:
        if order >= self.shape:
            return math.inf
        return (1 - 1 / self.shape) ** order * self.shape / (self.shape - order)


class Empirical(Distribution):
    """Independent draws from measured times, scaled to mean 1.

    The samples give only the shape. Pass ``.rate`` to the line to keep their scale too.
    """

    def __init__(self, samples: Any) -> None:
        self._samples = checks.times("samples", samples)
        checks.count("the number of samples", self._samples.size, 1, MAX_SAMPLES)
        if not self._samples.any():
            raise ValueError("samples are all zero. Give at least one positive time.")
        self._digest = hashlib.sha256(self._samples.tobytes()).digest()

    @property
    def samples(self) -> Array:
        """The times as given."""
        return self._samples

    @property
    def rate(self) -> float:
        """One over the mean of the samples."""
        return float(1 / self._samples.mean())

    def draw(self, uniform: Uniforms) -> Array:
        index = (uniform(0) * self._samples.size).astype(jnp.int32)
        return jnp.take(self._samples * self.rate, index, mode="clip")

    def moment(self, order: int) -> float:
        return float(np.mean((self._samples * self.rate) ** order))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Empirical({self._samples.size} samples)"


BUILT_IN: dict[str, type[Distribution]] = {
    kind.__name__.lower(): kind
    for kind in (Exponential, Deterministic, Gamma, Uniform, LogNormal, Pareto, Empirical)
}


def check_distribution(name: str, value: object) -> None:
    """Refuse anything but a hashable distribution whose draws have mean 1."""
    if not isinstance(value, Distribution):
        raise ValueError(
            f"{name} must be a distribution such as Exponential() or Gamma(2), not {value!r}."
        )
    if type(value) in BUILT_IN.values():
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


@functools.lru_cache(maxsize=16)
def _trial(distribution: Distribution) -> Array:
    """A fixed sample of a user's distribution."""
    with jax.core.eval_context(), jax.enable_x64(True):

        def uniform(index: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(0), index)
            return jax.random.uniform(key, (2**18,), jnp.float64, minval=2.0**-53)

        return np.asarray(distribution.draw(uniform), np.float64)


def _set_parameter(owner: Any, field: str, holds: Callable[[float], bool], demand: str) -> None:
    name = f"the {field} of {type(owner).__name__}"
    value = checks.scalar(name, getattr(owner, field))
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} cannot be traced. Pass a number; only rates have derivatives.")
    if not holds(float(value)):
        raise ValueError(f"{name} is {value:g}, but must be {demand}.")
    object.__setattr__(owner, field, float(value))


def _normal(uniform: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def _marsaglia_tsang(shape: float, uniform: Uniforms) -> Array:
    """Gamma draws by rejection, for shape >= 1 (Marsaglia and Tsang, 2000)."""
    d = shape - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, draws = state
        x = _normal(uniform(index))
        v = (1 + x / math.sqrt(9 * d)) ** 3
        accepted = (v > 0) & (jnp.log(uniform(index + 1)) < x**2 / 2 + d * (1 - v + jnp.log(v)))
        return index + 2, jnp.where((draws < 0) & accepted, d * v, draws)

    pending = (1, jnp.full_like(uniform(0), -1))
    return jax.lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, pending)[1]
