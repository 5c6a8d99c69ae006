"""A simulated figure with its error bar."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy import special

from aoi_jax import checks, text
from aoi_jax._jax.derivatives import without_derivative
from aoi_jax._jax.tracing import Array, is_traced

NO_DERIVATIVE = (
    "Only the mean of an Estimate has a derivative; standard errors, intervals and run lengths "
    "have none. Read those from jax.lax.stop_gradient(result)."
)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Estimate:
    """A mean across independent paths. Indexing an estimate gives an estimate.

    Attributes:
        mean: The estimate.
        dof: The degrees of freedom of its standard error.

    >>> low, high = Estimate(8.0, 0.01, dof=15).interval(0.95)
    >>> print(f"{low:.4f} {high:.4f}")
    7.9787 8.0213
    """

    mean: Array
    _stderr: Array
    dof: int

    def __init__(self, mean: Array | float, stderr: Array | float, dof: int) -> None:
        vars(self).update(mean=mean, _stderr=stderr, dof=dof)

    @property
    def stderr(self) -> Array:
        """The standard error of the mean. It is infinite where a tail is too heavy to have one."""
        return without_derivative(self._stderr, NO_DERIVATIVE)

    @property
    def raw_stderr(self) -> Array:
        """``stderr`` without its refusal of derivatives, for code that only moves it about."""
        return self._stderr

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The two ends of a confidence interval, from Student's t."""
        half = student_quantile(checks.fraction("level", level, "0.95"), self.dof) * self.stderr
        return self.mean - half, self.mean + half

    def tree_flatten(self) -> tuple[tuple[Array, Array], int]:
        """The pytree protocol."""
        return (self.mean, self._stderr), self.dof

    @classmethod
    def tree_unflatten(cls, dof: int, leaves: tuple[Array, Array]) -> "Estimate":
        """The pytree protocol."""
        return cls(*leaves, dof)

    def __getitem__(self, index: Any) -> "Estimate":
        if is_traced(self):
            return Estimate(self.mean[index], self._stderr[index], self.dof)
        return Estimate(np.asarray(self.mean)[index], np.asarray(self._stderr)[index], self.dof)

    def __repr__(self) -> str:
        return f"Estimate(mean={self.mean}, stderr={self._stderr}, dof={self.dof})"

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.mean):
            return repr(self)
        return text.plus_minus(float(self.mean), float(self._stderr))


def student_quantile(level: float, dof: int) -> float:
    """How many standard errors a two-sided interval reaches."""
    return float(special.stdtrit(dof, (1 + level) / 2))
