"""Penalties as text, for files and flags: ``power:2``, ``exp:0.1``, ``log`` or ``above:4``."""

import dataclasses

import jax
import jax.numpy as jnp

from aoi_jax import checks
from aoi_jax.files import numerals

_FORMS = {
    "power": lambda age, number: age**number,
    "exp": lambda age, number: jnp.exp(number * age),
    "log": lambda age, number: jnp.log1p(number * age),
    "above": lambda age, number: 1.0 * (age > number),
}


@dataclasses.dataclass(frozen=True)
class Named:
    """A penalty that has a text."""

    form: str
    number: float

    def __call__(self, age: jax.Array) -> jax.Array:
        return jnp.asarray(_FORMS[self.form](age, self.number))  # type: ignore[no-untyped-call]

    def __repr__(self) -> str:
        return f"{self.form}:{self.number:g}"


def parse(text: object) -> Named:
    """The penalty that a text names. Its number is 1 if it is left out."""
    form, _, number = str(text).strip().removesuffix(")").replace("(", ":").partition(":")
    return Named(checks.choice("penalty", form, _FORMS), numerals.number(number or "1", "."))
