"""Distributions that take separate values, so that two clocks can tie."""

import dataclasses
import hashlib

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Values
from aoi_jax.systems.distributions.base import Reader, Standard, Uniforms, rhythm

MAX_SAMPLES = 1_000_000


class _Discrete(Standard):
    def moment(self, order: int) -> float:
        """E[X ** order]."""
        points, weights = self.quadrature()
        return float(weights @ points**order)

    def survival(self) -> tuple[Host, Host]:
        points, weights = self.quadrature()
        above = np.append(np.cumsum(weights[::-1])[::-1], 0)
        return np.repeat(points, 2), np.repeat(above, 2)[1:-1]

    def cdf(self, x: jax.Array) -> jax.Array:
        points, weights = self.quadrature()
        return jnp.asarray(np.append(0, np.cumsum(weights)))[jnp.searchsorted(points, x, "right")]


@dataclasses.dataclass(frozen=True)
class Deterministic(_Discrete):
    """A fixed period or service time.

    >>> Deterministic().moment(2)
    1.0
    """

    @staticmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        return jnp.ones_like(uniform(0))

    def quadrature(self) -> tuple[Host, Host]:
        return np.ones(1), np.ones(1)


class Empirical(_Discrete):
    """Independent draws from measured times, scaled to mean 1.

    The samples give only the shape. Pass ``.rate`` as the rate to keep their scale too.

    Args:
        samples: Up to a million times, none negative, in any unit.

    Raises:
        ValueError: If a sample is negative or not finite, or if all are zero.

    >>> Empirical([0.25, 0.5, 0.75]).rate
    2.0
    """

    def __init__(self, samples: Values) -> None:
        self._samples = np.asarray(checks.times("samples", samples))
        checks.count("the number of samples", self._samples.size, 1, MAX_SAMPLES)
        if not self._samples.any():
            raise ValueError("samples are all zero. Give at least one positive time.")
        self._digest = hashlib.sha256(self._samples.tobytes()).digest()

    @property
    def samples(self) -> Host:
        """The times as given."""
        return self._samples

    @property
    def rate(self) -> float:
        """One over the mean of the samples."""
        return float(1 / self._samples.mean())

    def moment(self, order: int) -> float:
        """E[X ** order]."""
        return float(np.mean((self._samples * self.rate) ** order))

    @property
    def numbers(self) -> Host:
        return np.append(self._samples.size, self._samples * self.rate)

    @staticmethod
    def sample(read: Reader, uniform: Uniforms) -> jax.Array:
        size = read(0)
        return read(1 + jnp.minimum(uniform(0) * size, size - 1).astype(jnp.int32))

    def lattice(self) -> tuple[float, float]:
        return rhythm(self._samples * self.rate)

    def quadrature(self) -> tuple[Host, Host]:
        points, counts = np.unique(self._samples * self.rate, return_counts=True)
        return points, counts / counts.sum()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Empirical({self._samples.size} samples)"
