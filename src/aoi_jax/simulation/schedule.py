"""``slotted.simulate``: a policy's ages on a channel, from many sample paths."""

import dataclasses
from typing import Any

import jax

from aoi_jax import waiting
from aoi_jax._jax.tracing import Array, is_single
from aoi_jax.arguments import Device, Key, Number, Values
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.gradients.jax_rule import Differentiable
from aoi_jax.simulation.job import prepare
from aoi_jax.simulation.metrics.results import WithMetrics
from aoi_jax.simulation.options import DEFAULT_MAX_PATHS, Options
from aoi_jax.simulation.result import STATIC, caption
from aoi_jax.status import Status
from aoi_jax.systems.channels import policies
from aoi_jax.systems.channels.channel import Channel
from aoi_jax.systems.channels.policies import Policy
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.tables import Table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Schedule(WithMetrics):
    """The result of ``slotted.simulate``, in slots. Each metric has one entry a source.

    Attributes:
        cost: The mean over the sources of weight times age, or times its penalty.
        age: The age, averaged over the slots.
        peak_age: The age in the slot of a delivery that lowers it.
        throughput: Such deliveries per slot.
        delay: The slots that their samples had waited.
        age_variance: The variance of the age, or None.
        violation: P(age > threshold), of shape (sources, thresholds), or None.
        quantile: The least age that is not exceeded at each level, of shape (sources, levels).
        thresholds: The thresholds.
        channel: The channel.
        slots: The length of the window on each path.
        warmup: The least number of slots discarded before it.
        status: A ``Status``; under a trace, its number.
        policy: The name of the policy.
        quantiles: The levels.
        paths: The number of paths.
        rtol_reached: Whether ``rtol`` was met, or None if there was none.
        devices: The names of the devices used.
        attempts: Transmissions per slot, whether or not they got through.
        further: Any other metrics by name. Each is an attribute too.

    >>> simulate(Channel([1.0, 1.0]), "round-robin").age.mean
    array([1.5, 1.5])
    """

    cost: Estimate
    age: Estimate
    peak_age: Estimate
    throughput: Estimate
    delay: Estimate
    age_variance: Estimate | None
    violation: Estimate | None
    quantile: Estimate | None
    thresholds: Array
    channel: Channel
    slots: Any
    warmup: Array
    status: Status | Array
    policy: str = dataclasses.field(metadata=STATIC)
    quantiles: tuple[float, ...] = dataclasses.field(metadata=STATIC)
    paths: int = dataclasses.field(metadata=STATIC)
    rtol_reached: bool | None = dataclasses.field(metadata=STATIC)
    devices: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    attempts: Estimate | None = None
    further: dict[str, Estimate] | None = dataclasses.field(default=None, repr=False)

    def to_table(self) -> Table | None:
        if not is_single(self.cost.mean):
            return None
        rows = ({"source": index} for index in range(self.channel.sources))
        about = caption(self, f"{int(self.slots):,} slots")
        return self.with_columns(Table.labelled(rows, about, f"{self.policy}: cost {self.cost}"))


def simulate(
    channel: Channel,
    policy: Policy,
    key: Key = 0,
    *,
    paths: int | None = None,
    slots: int | None = None,
    warmup: Number | None = None,
    thresholds: Values | None = None,
    quantiles: Values | None = None,
    variance: bool = False,
    rtol: float | None = None,
    max_paths: int = DEFAULT_MAX_PATHS,
    device: Device | None = None,
    progress: waiting.Shown = None,
    **metrics: Any,
) -> Schedule:
    """Estimate each source's steady-state age under a policy. It works under ``jit`` and ``vmap``.

    It is ``aoi_jax.simulate((channel, policy))`` in the words of slots, with the same arguments.

    Args:
        channel: The channel.
        policy: One of ``POLICIES``, an ``Aloha``, a ``WithMemory``, or a JAX function
            ``(ages, key)`` that returns the index of the sender or a mask of senders. The function
            also gets ``waiting``, ``slot``, and the last slot's ``sent`` and ``delivered``, if it
            has arguments of those names. New numbers in it compile nothing.
        key: A JAX key or an int seed.
        slots: The window of each path; by default 10,000 slots or four warm-ups, if that is longer.

    Raises:
        ValueError: For bad input, a policy that returns no valid choice, or one that starves a
            source.

    >>> run = simulate(Channel([0.9, 0.6, 0.3], weights=[1, 2, 1]), "max-age")
    >>> print(f"{run.cost.mean:.1f}")
    5.7
    """
    system = Scheduled(channel, policy).checked()
    options = Options.of(
        paths,
        slots,
        length_name="slots",
        warmup=warmup,
        thresholds=thresholds,
        quantiles=quantiles,
        variance=variance,
        rtol=rtol,
        max_paths=max_paths,
        device=device,
        **metrics,
    )
    with waiting.shown(progress, "simulating") as report:
        task = Differentiable(system.traced_places)
        outcome = prepare([system], options, key).run(task, progress=report)
    about = outcome.about()
    return Schedule(
        **Schedule.fields_for(outcome.metrics()),
        thresholds=outcome.numbers.thresholds[0],
        channel=system.channel,
        policy=policies.name_of(policy),
        quantiles=options.quantiles,
        slots=about.pop("updates"),
        **about,
    )
