"""The types of the arguments that many public functions share."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from aoi_jax._jax.tracing import Array

Key: TypeAlias = int | np.integer | Array
"""A JAX key, or an int seed."""

Number: TypeAlias = float | np.number | Array
"""One number, which may be traced."""

Values: TypeAlias = Number | Sequence[Number]
"""One number, or a list of them."""

Name: TypeAlias = str | int
"""What a place, a source or a monitor is called. A line's nodes go by their indices."""

Device: TypeAlias = str | object | Sequence[object]
"""``"cpu"``, ``"gpu"``, a JAX device, or several."""

Penalty: TypeAlias = Callable[[jax.Array], jax.Array]
"""A cost as a JAX function of the age."""
