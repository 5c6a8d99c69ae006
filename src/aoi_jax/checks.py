"""Checks of arguments, with errors that name the argument and the remedy."""

import contextlib
import difflib
import inspect
import itertools
import numbers
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import sharding
from aoi_jax._jax.tracing import Array, is_traced, xp

T = TypeVar("T")


class AccuracyWarning(UserWarning):
    """A result may be further from the truth than its error bar says.

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AccuracyWarning)  # stop at any doubtful figure
    """


def as_floats(name: str, value: object) -> Array:
    """Return a read-only float64 copy of concrete numbers, or a JAX array of traced ones."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.core.Tracer):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value * 1.0
    try:
        raw = np.asarray(value)
        if raw.dtype.kind in "bcSUMm" or value is None:
            raise TypeError
        array = raw.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must hold real numbers, not {_short(value)}.") from None
    array.flags.writeable = False
    return array


def require(name: str, values: Array | float, holds: Callable[[Array], Array], demand: str) -> None:
    """Raise for the first concrete value that fails the test. Traced values pass."""
    if is_traced(values):
        return
    flat = np.ravel(values)
    passed = holds(flat)
    if not passed.all():
        first = passed.argmin()
        place = f"{name}[{first}]" if np.ndim(values) else name
        raise ValueError(f"{place} is {flat[first]:g}, but must be {demand}.")


def require_concrete(values: object, refusal: str) -> None:
    """Refuse what ``jit``, ``vmap`` or ``grad`` hides from view."""
    if is_traced(values):
        raise ValueError(refusal)


def require_host(name: str, *arguments: object) -> None:
    """Refuse to trace a function whose loop runs in Python."""
    require_concrete(arguments, f"{name} runs its own loop. Call it outside jit, vmap and grad.")


def is_positive(values: Array) -> Array:
    """Elementwise: above zero and finite."""
    return (values > 0) & (values < np.inf)


def is_time(values: Array) -> Array:
    """Elementwise: at least zero and finite."""
    return (values >= 0) & (values < np.inf)


def fraction(name: str, value: object, example: str) -> float:
    """One concrete number strictly between 0 and 1."""
    number = scalar(name, value)
    require_concrete(number, f"{name} cannot be traced. Pass a number, such as {example}.")
    require(name, number, lambda x: (x > 0) & (x < 1), f"between 0 and 1, such as {example}")
    return float(number)


def node_index(node: object, nodes: int) -> int:
    """An index into the nodes, counted as Python counts: from 0, or back from -1."""
    return count("node", node, -nodes, nodes - 1) % nodes


def positive_number(name: str, value: object) -> Array:
    """One positive, finite number."""
    number = scalar(name, value)
    require(name, number, is_positive, "positive and finite")
    return number


def scalar(name: str, value: object) -> Array:
    """One real number."""
    number = as_floats(name, value)
    if number.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {number.shape}. "
            "For many values, use jax.vmap or sweep."
        )
    return number[()]


def vector(name: str, value: object) -> Array:
    """A flat, non-empty list of real numbers; one number counts as a list of one."""
    array = as_floats(name, value)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a flat list of at least one number, but has shape {array.shape}."
        )
    return array.reshape(-1)


def times(name: str, value: object) -> Array:
    """A list of finite times, none negative."""
    array = vector(name, value)
    require(name, array, is_time, "finite and at least 0")
    return array


def levels(name: str, value: object) -> Array:
    """A list of probabilities strictly between 0 and 1."""
    array = vector(name, value)
    require(name, array, is_level, "between 0 and 1, exclusive, such as 0.99")
    return array


def is_level(values: Array) -> Array:
    """Elementwise: strictly between 0 and 1."""
    return (values > 0) & (values < 1)


def optional(check: Callable[[str, Any], Array], name: str, value: object) -> Array:
    """``check(name, value)``, or an empty list for None or for no values."""
    empty = isinstance(value, list | tuple) and not value
    if empty or value is None or getattr(value, "size", None) == 0:
        return np.zeros(0)
    return check(name, value)


def flag(name: str, value: object) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {_short(value)}.")
    return bool(value)


def guarded(values: Array, valid: Array | np.bool) -> Array:
    """The values, or NaN where a trace brought bad numbers. A product spoils derivatives too."""
    return values * where_valid(valid)


def where_valid(valid: Array | np.bool) -> Array:
    """1 where ``valid``, and NaN elsewhere."""
    return xp.where(valid, 1.0, np.nan)


def warn(messages: Iterable[str]) -> None:
    """Give each message as an ``AccuracyWarning``, at the user's line that called the package."""
    callers = (
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    ours = sum(1 for _ in itertools.takewhile(lambda name: name.startswith("aoi_jax."), callers))
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=ours + 1)


def first(items: Iterable[T]) -> T | None:
    """The first of some items, or None if there is none."""
    return next(iter(items), None)


@contextlib.contextmanager
def at(place: object) -> Iterator[None]:
    """Put a place, such as a file or a link, in front of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def per_node(name: str, values: Array, nodes: int, kind: str = "node") -> Array:
    """Spread one number over the nodes, or check that there is one for each."""
    if values.size not in (1, nodes):
        raise ValueError(wrong_count(name, values.size, nodes, kind))
    return xp.broadcast_to(values, (nodes,))


def wrong_count(name: str, count: int, nodes: int, kind: str = "node") -> str:
    """The message for a list that has neither one entry nor one for each node."""
    return f"{name} has {count} values for {nodes} {kind}s. Give one value, or one for each {kind}."


def count(name: str, value: object, least: int, most: int, reason: str = "") -> int:
    """A whole number within limits; ``reason`` explains the lower one."""
    require_concrete(
        value, f"{name} sets the size of the run, so it cannot be traced. Pass an int."
    )
    number = np.asarray(value)[()] if isinstance(value, np.ndarray | jax.Array) else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not _is_whole(number):
        raise ValueError(f"{name} must be a whole number, not {_short(value)}.")
    whole = int(number)  # type: ignore[call-overload]
    if whole < least:
        raise ValueError(f"{name} is {whole}, but must be at least {least}{reason}.")
    if whole > most:
        raise ValueError(f"{name} is {whole:,}, past the limit. Use at most {most:,}.")
    return int(whole)


def choice(name: str, value: object, choices: Iterable[str]) -> str:
    """One of some names, whatever its letter case."""
    names = list(choices)
    word = value.strip().lower() if isinstance(value, str) else None
    if word in names:
        return str(word)
    raise unknown(name, value, names)


def unknown(name: str, value: object, names: list[str]) -> ValueError:
    """The error for a name that is none of ``names``."""
    close = difflib.get_close_matches(str(value).strip().lower(), names, n=3)
    others = f" Also near: {', '.join(close[1:])}." * (len(close) > 1)
    hint = f" Did you mean {close[0]!r}?{others}" if close else ""
    listed = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
    return ValueError(f"unknown {name} {_short(value)}. Choose from: {listed}.{hint}")


def seed_words(key: Any) -> Array:
    """The two 32-bit words of a JAX key, or of ``jax.random.key(seed)`` for an int."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape:
            raise ValueError(f"key must be one key, not {key.shape}. Use jax.vmap for several.")
        with sharding.outside_traces() if not is_traced(key) else contextlib.nullcontext():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    if getattr(key, "shape", None) == (2,) and key.dtype == np.uint32:
        return cast(Array, key)
    if is_traced(key) and key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    seed = count("key (a JAX key or an int seed)", key, 0, 2**64 - 1)
    return np.array(divmod(seed, 2**32), np.uint32)


def _is_whole(number: Any) -> bool:
    return isinstance(number, numbers.Integral) or float(number).is_integer()


def _short(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
