"""Distributions with a density."""

import abc
import dataclasses
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from aoi_jax._jax import random
from aoi_jax._jax.tracing import Host, divide, plain, xp
from aoi_jax.systems.distributions.base import Reader, Standard, Uniforms, set_parameter

_MOST_PRODUCT = 8  # Erlang phases that are drawn as one product of uniform numbers


class _Smooth(Standard):
    continuous = True

    @abc.abstractmethod
    def _quantile(self, below: Host, above: Host) -> Host:
        """The points with the chance ``below`` under them, and ``above`` over them."""

    def quadrature(self) -> tuple[Host, Host]:
        # The tanh-sinh rule over the quantiles, which crowds its points into both tails.
        t = np.arange(-280, 281) / 48
        below = special.expit(np.pi * np.sinh(t))
        above = special.expit(-np.pi * np.sinh(t))
        weights = below * above * np.cosh(t)
        return self._quantile(below, above), weights / weights.sum()

    def survival(self) -> tuple[Host, Host]:
        odds = np.pi * np.sinh(np.linspace(-3, 4.5, 3000))  # their logarithm; it ends at 1e-61
        above = special.expit(-odds)
        return np.maximum.accumulate(self._quantile(special.expit(odds), above)), above


@dataclasses.dataclass(frozen=True)
class Exponential(_Smooth):
    """Memoryless clocks, as in the paper.

    >>> Exponential().moment(2)
    2
    """

    def moment(self, order: int) -> float:
        """E[X ** order]."""
        return math.factorial(order)

    @staticmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        return random.exponential(uniform(0))  # in float64 it would cost several times more

    @property
    def information(self) -> float:
        return 1.0

    @property
    def erlang_phases(self) -> int:
        return 1

    def laplace(self, s: jax.Array) -> jax.Array:
        return 1 / (1 + s)

    def survival_transform(self, s: jax.Array) -> jax.Array:
        return self.laplace(s)

    def cdf(self, x: jax.Array) -> jax.Array:
        return -jnp.expm1(-x)

    def _quantile(self, below: Host, above: Host) -> Host:
        return Gamma(1)._quantile(below, above)


@dataclasses.dataclass(frozen=True)
class Gamma(_Smooth):
    """Gamma clocks. A whole ``shape`` gives an Erlang law, and a small one gives bursts.

    Attributes:
        shape: From 0.01 to 1e6. The variance is ``1 / shape``.

    >>> Gamma(2).moment(2)
    1.5
    """

    shape: float
    typical = 0.5

    def __post_init__(self) -> None:
        set_parameter(self, "shape", lambda k: 0.01 <= k <= 1e6, "between 0.01 and 1e6")

    def moment(self, order: int) -> float:
        """E[X ** order]."""
        return math.prod(1 + i / self.shape for i in range(order))

    @staticmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        shape = read(0)
        erlang = (shape % 1 == 0) & (shape <= _MOST_PRODUCT)

        def factor(index: jax.Array, product: jax.Array) -> jax.Array:
            return product * jnp.where(index < shape, uniform(index), 1)

        def by_product() -> jax.Array:
            phases = jnp.where(erlang, shape, 1).max().astype(jnp.int32)
            product = jax.lax.fori_loop(jnp.int32(1), phases, factor, uniform(0))
            return random.exponential(product).astype(product.dtype)

        def by_rejection() -> jax.Array:
            draws = _marsaglia_tsang(shape + (shape < 1), uniform)
            shrink = jnp.exp(-random.exponential(uniform(0)) / shape)
            return jnp.where(shape < 1, draws * shrink, draws)

        def only(needed: jax.Array, method: object) -> jax.Array:
            draws: jax.Array = jax.lax.cond(needed.any(), method, lambda: uniform(0))  # type: ignore[arg-type]
            return draws

        return jnp.where(erlang, only(erlang, by_product), only(~erlang, by_rejection)) / shape

    @staticmethod
    def score(read: Reader, draws: jax.Array) -> jax.Array:
        return read(0) * (1 - draws)

    @property
    def information(self) -> float:
        return self.shape

    @property
    def erlang_phases(self) -> int | None:
        return int(self.shape) if self.shape.is_integer() else None

    def chance_below(self, time: float) -> float:
        return float(special.gammainc(self.shape, self.shape * time))

    def laplace(self, s: jax.Array) -> jax.Array:
        return jnp.exp(-self.shape * jnp.log1p(s / self.shape))

    def survival_transform(self, s: jax.Array) -> jax.Array:
        return -jnp.expm1(-self.shape * jnp.log1p(s / self.shape)) / s

    def cdf(self, x: jax.Array) -> jax.Array:
        return jax.scipy.special.gammainc(self.shape, self.shape * x)

    def _quantile(self, below: Host, above: Host) -> Host:
        low = special.gammaincinv(self.shape, below)
        high = special.gammainccinv(self.shape, above)
        return cast(Host, np.where(below < 0.5, low, high) / self.shape)


@dataclasses.dataclass(frozen=True)
class Uniform(_Smooth):
    """Uniform on ``[1 - spread, 1 + spread]``: a period with jitter.

    Attributes:
        spread: Above 0, and at most 1.

    >>> Uniform(0.3).moment(2)
    1.03
    """

    spread: float = 1.0
    bounds = (0, 1)
    typical = 0.5

    def __post_init__(self) -> None:
        set_parameter(self, "spread", lambda w: 0 < w <= 1, "above 0 and at most 1")

    def moment(self, order: int) -> float:
        """E[X ** order]."""
        even = range(0, order + 1, 2)
        return sum(math.comb(order, k) * self.spread**k / (k + 1) for k in even)

    @staticmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        return 1 + read(0) * (2 * uniform(0) - 1)

    def lattice(self) -> tuple[float, float]:
        return 1.0, self.spread**2 / 3

    def cdf(self, x: jax.Array) -> jax.Array:
        return jnp.clip((x - 1 + self.spread) / (2 * self.spread), 0, 1)

    def _quantile(self, below: Host, above: Host) -> Host:
        return 1 - self.spread + 2 * self.spread * below


@dataclasses.dataclass(frozen=True)
class LogNormal(_Smooth):
    """Clocks whose logarithm is normal.

    Attributes:
        sigma: The standard deviation of the logarithm: above 0, and at most 5.

    >>> round(LogNormal(1).moment(2), 3)
    2.718
    """

    sigma: float

    def __post_init__(self) -> None:
        set_parameter(self, "sigma", lambda s: 0 < s <= 5, "above 0 and at most 5")

    def moment(self, order: int) -> float:
        """E[X ** order]."""
        return cast(float, math.e ** (order * (order - 1) * self.sigma**2 / 2))

    @staticmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        sigma = read(0)
        return jnp.exp(sigma * _normal(uniform(0)) - sigma**2 / 2)

    @staticmethod
    def score(read: Reader, draws: jax.Array) -> jax.Array:
        return -jnp.log(draws) / read(0) ** 2 - 0.5

    @property
    def information(self) -> float:
        return self.sigma**-2

    def lattice(self) -> tuple[float, float]:
        return 1.0, math.expm1(self.sigma**2)

    def cdf(self, x: jax.Array) -> jax.Array:
        return jax.scipy.special.ndtr(jnp.log(x) / self.sigma + self.sigma / 2)

    def _quantile(self, below: Host, above: Host) -> Host:
        normal = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        return cast(Host, xp.exp(self.sigma * normal - self.sigma**2 / 2))


@dataclasses.dataclass(frozen=True)
class Pareto(_Smooth):
    """A power-law tail, ``P(X > x) ~ x ** -shape``, from the least value ``1 - 1 / shape``.

    Attributes:
        shape: The tail index, above 1.

    >>> Pareto(2).moment(2)
    inf
    """

    shape: float
    bounds = (1, math.inf)
    typical = 6.5

    def __post_init__(self) -> None:
        demand = "finite and above 1, or the tail is so heavy that the mean does not exist"
        set_parameter(self, "shape", lambda a: 1 < a < math.inf, demand)

    @property
    def tail_index(self) -> float:
        """Moments of this order and above are infinite."""
        return self.shape

    def moment(self, order: int) -> float:
        """E[X ** order]."""
        spare = xp.maximum(self.shape - order, 0)
        found = divide((1 - 1 / self.shape) ** order * self.shape, spare, math.inf)
        return cast(float, plain(found))

    @staticmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        return (1 - 1 / read(0)) * jnp.exp(-jnp.log(uniform(0)) / read(0))

    @staticmethod
    def score(read: Reader, draws: jax.Array) -> jax.Array:
        # The logarithm is exponential, so this control has light tails even where draws do not.
        return 1 - read(0) * jnp.log(draws / (1 - 1 / read(0)))

    def cdf(self, x: jax.Array) -> jax.Array:
        return -jnp.expm1(-self.shape * jnp.log(jnp.maximum(x / (1 - 1 / self.shape), 1)))

    def _quantile(self, below: Host, above: Host) -> Host:
        return (1 - 1 / self.shape) * above ** (-1 / self.shape)


def _normal(uniform: jax.Array) -> jax.Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def _marsaglia_tsang(shape: jax.Array, uniform: Uniforms) -> jax.Array:
    """Gamma draws by rejection, for shape >= 1 (Marsaglia and Tsang, 2000)."""
    d = shape - 1 / 3
    step = 1 / jnp.sqrt(9 * d)

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        index, draws = state
        root = 1 + step * random.normal(uniform(index), uniform(index + 1))
        # Their test, in a form that float32 serves at any shape: the terms all share one rounding.
        rounded = root.astype(jnp.float32)
        t = (rounded - 1).astype(draws.dtype)
        bound = 3 * d * (random.exponential(rounded) + t * (1 - t * (1 / 2 - t * (1 / 3))))
        accepted = (draws < 0) & (root > 0) & (random.exponential(uniform(index + 2)) >= bound)
        return index + 3, jnp.where(accepted, d * root**3, draws).astype(draws.dtype)

    pending = (jnp.int32(1), jnp.full_like(uniform(0), -1))
    return jax.lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, pending)[1]
