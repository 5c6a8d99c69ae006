"""``Channel``: sources that share a medium in slotted time."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax import float64, sharding
from aoi_jax._jax.tracing import Array, Host, is_traced
from aoi_jax.arguments import Number, Penalty, Values
from aoi_jax.systems.parts import checked_burst, loss_chances
from aoi_jax.systems.system import changed, numbered

MAX_SOURCES = 10_000
_CHECKED_AGES = 512  # up to which a penalty is tried


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Channel:
    """Sources that share one channel. An immutable pytree of its chances and weights.

    Args:
        success: For each source, the chance that it gets through when nothing collides with it.
        weights: The weight of each source's age in the cost: one, or one for each; 1 by default.
        arrivals: The chance that a source gets a new sample at the start of a slot: one, or one
            for each. It keeps the newest. By default it takes a fresh sample whenever it sends.
        senders: How many may send in a slot. If more do, all of them fail. By default it is 1,
            or with ``conflicts`` any number.
        conflicts: Pairs of sources, by their indices from 0, that both fail if both send.
        penalty: A JAX function from all ages to each source's cost. The cost of a slot is then
            ``mean(weights * penalty(ages))``.
        burst: The mean length of a run of bad slots: one, or one for each source. Each source's
            channel is then a chain of two states, which steps in every slot.

    Raises:
        ValueError: For a number out of range, lists of unlike lengths, an unknown source, or a
            penalty that falls or has no mean.

    >>> Channel([0.9, 0.6, 0.3], weights=[1, 2, 1]).sources
    3
    """

    success: Array
    weights: Array
    arrivals: Array | None
    burst: Array | None = None
    senders: int = 1
    conflicts: tuple[tuple[int, int], ...] = ()
    penalty: Penalty | None = None

    def __init__(
        self,
        success: Values,
        weights: Values | None = None,
        arrivals: Values | None = None,
        *,
        senders: int | None = None,
        conflicts: Iterable[tuple[int, int]] | None = None,
        penalty: Penalty | None = None,
        burst: Values | None = None,
    ) -> None:
        success = chances("success", success)
        count = checks.count("the number of sources", len(success), 1, MAX_SOURCES)
        weights = checks.vector("weights", 1.0 if weights is None else weights)
        checks.require("weights", weights, checks.is_positive, "positive and finite")
        if arrivals is not None:
            arrivals = checks.per_node("arrivals", chances("arrivals", arrivals), count, "source")
        if burst is not None:
            burst = checks.per_node("burst", checks.vector("burst", burst), count, "source")
            for source in range(0 if is_traced(burst, success) else count):
                with checks.at(f"source {source}"):
                    checked_burst(burst[source], 1 - success[source])
        senders = (1 if conflicts is None else count) if senders is None else senders
        if checks.count("senders", senders, 1, MAX_SOURCES) > count:
            raise ValueError(f"senders is {senders}, but there are only {count} sources. Lower it.")
        vars(self).update(
            success=success,
            weights=checks.per_node("weights", weights, count, "source"),
            arrivals=arrivals,
            burst=burst,
            senders=int(senders),
            conflicts=_checked_conflicts(() if conflicts is None else conflicts, count),
            penalty=penalty,
        )
        if penalty is not None:
            require_mean(self, None if is_traced(self) else np.asarray(self.failure_chances[1]))

    @property
    def sources(self) -> int:
        """The number of sources."""
        return self.success.shape[-1]

    @property
    def failure_chances(self) -> tuple[Array, Array]:
        """Each source's chance of a bad slot after a good one, and after a bad one."""
        return loss_chances(
            1 - self.success, 0 * self.success if self.burst is None else self.burst
        )

    @property
    def params(self) -> dict[str, Number]:
        """``success_i`` and ``weight_i`` of each source, counted from 1."""
        return numbered("success", self.success) | numbered("weight", self.weights)

    def replace(self, **changes: Any) -> "Channel":
        """A copy with other arguments of the constructor, or other ``params``."""
        present = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if (name := checks.first(changes.keys() - present.keys() - self.params.keys())) is not None:
            raise checks.unknown("argument or parameter", name, [*present, *self.params])
        if "conflicts" in changes and not self.conflicts and self.senders == 1:
            present["senders"] = None
        present |= {name: value for name, value in changes.items() if name in present}
        for name, stem in (("success", "success"), ("weights", "weight")):
            if any(key.startswith(f"{stem}_") for key in changes):
                present[name] = changed(stem, present[name], changes)
        return Channel(**present)

    def tree_flatten(self) -> tuple[tuple[Array | None, ...], tuple[Any, ...]]:
        """The pytree protocol."""
        leaves = (self.success, self.weights, self.arrivals, self.burst)
        return leaves, (self.senders, self.conflicts, self.penalty)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any, ...]) -> "Channel":
        """The pytree protocol. Leaves may be gradients or batches, so they are not checked."""
        channel = object.__new__(cls)
        names = (field.name for field in dataclasses.fields(cls))
        vars(channel).update(zip(names, (*leaves, *static), strict=True))
        return channel

    def __repr__(self) -> str:
        fields = enumerate(dataclasses.fields(self))
        shown = (f.name for i, f in fields if i < 3 or getattr(self, f.name) is not f.default)
        return f"Channel({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def _checked_conflicts(conflicts: object, count: int) -> tuple[tuple[int, int], ...]:
    pairs = set()
    for pair in conflicts if isinstance(conflicts, Iterable) else [conflicts]:
        ends = list(pair) if isinstance(pair, Iterable) else []
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError(f"the conflict {pair!r} is no pair. Give two sources, as in (0, 1).")
        for end in ends:
            if isinstance(end, bool) or end not in range(count):
                raise ValueError(
                    f"the conflict {pair!r} names the unknown source {end!r}. Use indices from 0 "
                    f"to {count - 1}."
                )
        pairs.add((int(min(ends)), int(max(ends))))
    return tuple(sorted(pairs))


def penalties_at(channel: Channel, ages: Host) -> Host:
    """(ages, sources): each source's penalty, when all sources have each of these ages."""
    grid = np.repeat(np.asarray(ages, float)[:, None], channel.sources, 1)
    if channel.penalty is None:
        return grid
    try:
        with sharding.outside_traces(), float64.scope():
            penalty = channel.penalty
            found = np.asarray(jax.vmap(lambda own: jnp.asarray(penalty(own)))(grid), float)
    except TypeError as error:
        raise ValueError("the penalty must be a function of the ages, in jax.numpy.") from error
    if found.shape != grid.shape:
        raise ValueError(f"the penalty must give one number for each of {channel.sources} sources.")
    return found


def require_mean(channel: Channel, missing: Host | None) -> Host:
    """Refuse a penalty that is NaN, falls, or outgrows each source's chance of ``missing`` a slot.

    Returns which sources' costs have no variance.
    """
    ages = np.arange(1, _CHECKED_AGES + 1)
    values = penalties_at(channel, ages)
    with np.errstate(all="ignore"):
        falls = np.diff(values, axis=0, prepend=values[:1]) < -1e-12 * np.abs(values)
        last = np.maximum(np.isfinite(values).sum(0) - 1, 1), np.arange(channel.sources)
        ratio = np.nan_to_num(values[last] / values[last[0] - 1, last[1]], nan=1)
        earlier = np.nan_to_num(
            values[last[0] // 2, last[1]] / values[last[0] // 2 - 1, last[1]], nan=1
        )
    for wrong, fault in ((np.isnan(values), "gives NaN"), (falls, "falls")):
        if wrong.any():
            age, source = np.argwhere(wrong)[0]
            raise ValueError(
                f"the penalty of source {source} {fault} at the age {age + 1}. It must be a number "
                "that never falls as the age grows from 1."
            )
    ratio = np.where(ratio - 1 > 0.75 * (earlier - 1), ratio, 1)  # a power's growth fades
    if (
        source := checks.first(
            np.flatnonzero(ratio * (0 if missing is None else missing) >= 1 - 1e-9)
        )
    ) is not None:
        raise ValueError(
            f"the cost has no mean: the penalty of source {source} grows {ratio[source]:.4g} times "
            "in a slot, and its chance of one more slot without news does not fall as fast. Use a "
            "gentler penalty, or cap it with jnp.minimum."
        )
    return np.asarray(ratio**2 * (0 if missing is None else missing) >= 1)


def chances(name: str, value: object) -> Array:
    """A list of chances, none of them zero."""
    values = checks.vector(name, value)
    checks.require(name, values, is_chance, "above 0 and at most 1")
    return values


def is_chance(values: Array) -> Array:
    """Elementwise: above 0 and at most 1."""
    return (values > 0) & (values <= 1)


def checked(channel: object) -> Channel:
    """Check a channel at an entry point."""
    if not isinstance(channel, Channel):
        raise ValueError(f"channel must be a slotted.Channel(success), not {channel!r}.")
    return channel.replace()
