"""The slotted engine as the planner sees it.

A policy's numbers can be large, such as a table or a neural network. So they are not copied to
every path as a system's other numbers are, and the rows of a batch take turns.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from aoi_jax._jax.derivatives import without_derivative
from aoi_jax._jax.tracing import Array, Host, is_traced, map_rows, tree_map, xp
from aoi_jax.arguments import Penalty
from aoi_jax.engines.base import Numbers, PathInputs
from aoi_jax.engines.clock_set import ClockSet
from aoi_jax.engines.engine import Engine, Fault, Settling, TimeScales
from aoi_jax.engines.episodes import Episodes
from aoi_jax.engines.queues import Loads
from aoi_jax.engines.runner import Progress, Runner, part
from aoi_jax.engines.slots.compiling import Form, Shared, compiled
from aoi_jax.engines.slots.kernel import SlotKernel
from aoi_jax.engines.totals import ATTEMPTS, COST, Totals, Wanted
from aoi_jax.status import Status
from aoi_jax.systems.channels.channel import Channel
from aoi_jax.systems.channels.policies import Aloha
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.channels.slot import out_of_range
from aoi_jax.systems.system import System

_NO_DERIVATIVE = (
    "A simulated schedule has derivatives by its params only: the chances of success and of "
    "arrivals, the weights, and ALOHA's p. For the numbers of your own policy, use slotted.train."
)
# Measured under max-weight, on 20 to 200 sources of unequal chances.
_TOO_FEW_TO_LOCK = 16  # sources: the pilot's warm-up is enough for so few
_ROUNDS_A_SOURCE = 2.5
_NEVER_LOCK = ("round-robin", "randomized", "max-age")  # these treat all sources alike, or by lot


@dataclasses.dataclass(frozen=True)
class Slots(Engine):
    """A channel under a policy, without the numbers of either."""

    form: Form
    structure: Any  # of the arrays that a row's paths share
    name: str | None  # of the policy, if it is a named one
    penalty: Penalty | None = dataclasses.field(compare=False)
    is_coupled: bool = False

    # The window's random delay adds four gaps more.
    settling = Settling(crossings=2, gaps=8, can_jam=True)

    @property
    def tallies(self) -> tuple[str, ...]:
        return (ATTEMPTS, COST)

    @property
    def slotted(self) -> bool:
        return True

    @classmethod
    def of(cls, system: Scheduled) -> tuple["Slots", Shared]:
        """The engine, and the arrays that the system's paths share."""
        form, shared = compiled(_with_constant_params(system))
        name = system.policy if isinstance(system.policy, str) else None
        structure = (jax.tree.structure(shared), *map(np.shape, jax.tree.leaves(shared)))
        engine = cls(form, structure, name, system.channel.penalty)
        return engine, without_derivative(shared, _NO_DERIVATIVE)

    @property
    def entries(self) -> Host:
        return np.arange(self.form.sources)

    @functools.cached_property
    def clocks(self) -> ClockSet:
        none = np.zeros(0, bool)
        return ClockSet((), none, np.zeros(0), none, has_deadlines=True)

    @property
    def shared(self) -> None:
        """Each row brings its own."""
        return None

    @property
    def fault(self) -> Fault:
        return Fault(Status.BAD_POLICY, out_of_range(self.form.sources))

    def kernel(self, wanted: Wanted) -> SlotKernel:
        return SlotKernel(self.form, wanted)

    def coupled(self) -> "Slots":
        """Draws go by slot and source anyway. But a built-in policy must follow a row's numbers."""
        return dataclasses.replace(self, is_coupled=True)

    def pace(self, rates: Array) -> Array:
        """Time counts slots."""
        return xp.ones(len(rates))

    def time_scales(self, numbers: Numbers) -> TimeScales:
        """A source waits for its turn, and for a sample. Few policies take twice as long again."""
        arrivals = numbers.shared.channel.arrivals
        usual = numbers.shared.oldest + (0 if arrivals is None else (1 / arrivals).max(1))
        return TimeScales(usual, 2 * usual, usual)

    def locking(self, numbers: Numbers) -> Array:
        """Under an index policy, unequal sources slowly gather into groups that take turns alike.

        Until then the ages look steady, from any start. It takes some rounds for each source.
        """
        shared = numbers.shared
        sources = self.form.sources
        if sources <= _TOO_FEW_TO_LOCK or self.name in _NEVER_LOCK or shared.aloha is not None:
            return super().locking(numbers)
        traits = (shared.channel.success, shared.channel.weights, shared.channel.arrivals)
        unequal = sum((one != one[:, :1]).any(1) for one in traits if one is not None) > 0
        return xp.where(unequal, _ROUNDS_A_SOURCE * sources * shared.oldest, 0)

    def episodes(self, numbers: Numbers, loads: Loads) -> Episodes:
        """A run of bad slots of each source. A policy may make all the others wait for it."""
        channel = numbers.shared.channel
        if channel.burst is None:
            return Episodes.none(len(numbers.loss))
        bad = 1 - channel.success
        burst = xp.broadcast_to(channel.burst.reshape(len(bad), -1), bad.shape)
        return Episodes(bad / burst, burst)

    def way_name(self, system: System, way: int) -> str:
        return f"a burst of bad slots of source {way}"

    def totals(
        self,
        runner: Runner,
        numbers: Numbers,
        inputs: PathInputs,
        paths: range,
        groups: int,
        progress: Progress | None,
    ) -> Totals:
        rows = len(numbers.loss)

        def one_row(row: tuple[Array, Numbers, PathInputs]) -> Totals:
            index, own, inputs = row
            form, shared = self._moved(own) if self.is_coupled else (self.form, own.shared)
            kernel = SlotKernel(form, runner.kernel.wanted)
            report = None if is_traced(index) else part(progress, int(index), rows)
            inputs = tree_map(lambda field: field[..., None], inputs._replace(loss=inputs.loss[:0]))
            found: Totals = dataclasses.replace(runner, kernel=kernel, shared=shared).totals(
                inputs, paths, groups, report
            )
            return tree_map(lambda sums: sums[0], found)

        by_row = tree_map(lambda field: xp.moveaxis(field, -1, 0), inputs)
        return map_rows(one_row, (np.arange(rows), numbers, by_row))

    def _moved(self, row: Numbers) -> tuple[Form, Shared]:
        """What one row's paths share, after a step in its ``loss`` or ``weights``."""
        shared: Shared = row.shared
        leaves, (senders, conflicts, _) = shared.channel.tree_flatten()
        channel = Channel.tree_unflatten((senders, conflicts, self.penalty), leaves)
        built_in = self.name or shared.aloha
        system = Scheduled(channel, built_in or "").with_losses(row.loss, row.weights)
        bare = Channel.tree_unflatten((senders, conflicts, None), system.channel.tree_flatten()[0])
        if built_in is None:
            return self.form, shared._replace(channel=bare)
        form, moved = compiled(system)
        return form._replace(penalty=self.form.penalty), moved._replace(
            penalty_numbers=shared.penalty_numbers
        )


def _with_constant_params(system: Scheduled) -> Scheduled:
    """Derivatives by ``params`` come from steps in a row's numbers, and not through a policy."""

    def constant(value: Any) -> Any:
        return jax.lax.stop_gradient(value) if is_traced(value) else value

    (*differentiable, burst), static = system.channel.tree_flatten()
    channel = Channel.tree_unflatten(static, (*map(constant, differentiable), burst))
    policy = system.policy
    if isinstance(policy, Aloha):
        policy = Aloha.tree_unflatten(None, (constant(policy.p), policy.threshold))
    return Scheduled(channel, policy)
