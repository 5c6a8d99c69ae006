"""``Event``: one thing that can happen in a state of a protocol."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

from aoi_jax.systems.distributions import Distribution, Exponential

Amount: TypeAlias = float | str
"""A number; or one of a protocol's ``params``, or an expression in them such as ``"1 - p"``."""

Origin: TypeAlias = str | int | tuple[str | int, ...]
"""What an age is set to: another age, 0, or the least of several."""

_EXPONENTIAL = Exponential()


@dataclasses.dataclass(frozen=True, repr=False)
class Event:
    """One thing that can happen in a state. The ``Protocol`` checks it.

    A clock belongs to the event's name. It draws an amount of work of mean 1 from ``time``, and
    uses it up at ``rate``. While the name stays listed from state to state, the clock keeps its
    work. Events of one name in one state are the outcomes of one clock. A tie goes to the event
    that is listed first.

    Attributes:
        name: Its name, and that of its clock.
        to: The next state.
        rate: How fast the clock runs: 0 pauses it, and ``math.inf`` is at once.
        time: The shape of the work.
        at: In place of a clock, ``(age, level)``: it happens once that age has reached the level.
        chance: Of this outcome. The last one may leave it out, and takes the rest.
        sets: The ages that change, all at one moment: to another age, to 0, or to the least of a
            tuple of ages.
        restarts: The names of other clocks that draw their work again.
        choice: Whether it is left to a policy, which ``optimal`` finds. It then has no clock, and
            happens at once when the policy says so.

    >>> Event("deliver", to="idle", rate="mu", sets={"monitor": "packet"}).rate
    'mu'
    """

    name: str
    to: Hashable
    rate: Amount | None = None
    time: Distribution = _EXPONENTIAL
    at: tuple[str, Amount] | None = None
    chance: Amount | None = None
    sets: Mapping[str, Origin] = dataclasses.field(default_factory=dict)
    restarts: Iterable[str] = ()
    choice: bool = False

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self)][: None if self.choice else -1]
        return f"Event({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
