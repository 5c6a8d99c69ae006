"""``slotted.simulate``: a policy's ages on a channel, from many sample paths."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from aoi_jax._jax import float64, programs
from aoi_jax._jax.float64 import sealed
from aoi_jax._jax.tracing import Array, flatten, is_single, is_traced, tree_map, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.runner import Progress
from aoi_jax.engines.slots import Form, Shared, Slots
from aoi_jax.model import checks
from aoi_jax.model.arguments import Device, Key, Number, Values
from aoi_jax.model.channel import Channel, checked, require_mean
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.slot import View, checked_choice, out_of_range
from aoi_jax.model.status import Status
from aoi_jax.model.tables import Table, Tabular
from aoi_jax.simulation import report
from aoi_jax.simulation.batch import Batch, Estimates
from aoi_jax.simulation.options import (
    DEFAULT_MAX_PATHS,
    MAX_UPDATES,
    MAX_WORK,
    Options,
    check_host_options,
    first_seed,
    one_row,
)
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.result import STATIC, about, caption, with_metrics
from aoi_jax.slotted import policies
from aoi_jax.slotted.plan import make_plan
from aoi_jax.slotted.policies import Aloha, Policy, WithMemory

NO_DERIVATIVE = "A simulated schedule has no derivative. Use slotted.exact_cost, or slotted.train."


class NoSteadyState(ValueError):
    """A run failed, with this ``status``."""

    def __init__(self, message: str, status: Status = Status.INVALID) -> None:
        super().__init__(message)
        self.status = status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Schedule(Tabular):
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

    def to_table(self) -> Table | None:
        if not is_single(self.cost.mean):
            return None
        rows = ({"source": index} for index in range(self.channel.sources))
        table = with_metrics(
            Table.labelled(rows, caption(self, "slots"), f"{self.policy}: cost {self.cost}"), self
        )
        return table if self.attempts is None else table.add("attempts", "attempts", self.attempts)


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
    progress: Progress | None = None,
) -> Schedule:
    """Estimate each source's steady-state age under a policy. It works under ``jit`` and ``vmap``.

    The arguments that are not listed here are those of ``aoi_jax.simulate``.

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
    channel, name = checked(channel), policies.name_of(policy)
    slots = None if slots is None else checks.count("slots", slots, 1, MAX_UPDATES)
    options = Options.of(
        paths,
        slots,
        variance=variance,
        rtol=rtol,
        max_paths=max_paths,
        device=device,
        controls=False,
        quantiles=quantiles,
    )
    given = numbers_of(thresholds, warmup, key)
    numbers = given._replace(thresholds=given.thresholds // 1)
    form, shared = compiled(channel, policy)
    check_host_options((shared, numbers), rtol, device)
    wanted = options.wanted(Slots(form, shared), numbers)

    def run(shared: Shared, numbers: Numbers) -> tuple[Plan, Estimates]:
        batch = planned(Slots(form, shared), numbers, options)
        return batch.plan, batch.run(progress)

    plan, estimates = sealed(run, shared, numbers, refusal=NO_DERIVATIVE)
    if not is_traced(shared, numbers):
        announce(channel, options, plan, estimates)
        estimates = _with_heavy_tails(channel, name, estimates)
    made = about(options, estimates)
    dof = options.groups(Slots(form, shared), wanted, made["paths"]) - 1
    found = {
        n: Estimate(estimates.means[n][0], estimates.stderrs[n][0], dof) for n in estimates.means
    }
    by_source: dict[str, Any] = dict.fromkeys(("age_variance", "violation", "quantile"))
    by_source |= {n: estimate[:-1] for n, estimate in found.items()}
    if options.quantiles:
        by_source["quantile"] = _whole(by_source["quantile"])
    return Schedule(
        cost=found["age"][-1],
        attempts=Estimate(estimates.counts[0, :, 0], estimates.counts[0, :, 1], dof),
        **by_source,
        thresholds=given.thresholds[0],
        channel=channel,
        policy=name,
        quantiles=options.quantiles,
        slots=made.pop("updates"),
        **made,
    )


def numbers_of(thresholds: Values | None, warmup: Number | None, key: Key) -> Numbers:
    """A batch of one row. A channel's own numbers are shared by all rows, so it has none here."""
    none = np.zeros(0)
    return one_row((np.ones(1), none, none, none, none), thresholds, warmup, key)


def planned(engine: Slots, numbers: Numbers, options: Options) -> Batch:
    """One row, ready to run."""
    runner = options.runner(engine, options.wanted(engine, numbers))
    plan = make_plan(engine, numbers, options, runner)
    return Batch(engine, options, runner, numbers, plan, first_seed(numbers))


def compiled(channel: Channel, policy: Any) -> tuple[Form, Shared]:
    """A channel and a policy as a kernel takes them."""
    rule, sources, remembers = (
        policies.rule_of(policy, channel),
        channel.sources,
        isinstance(policy, WithMemory),
    )
    start, tree = flatten(tree_map(jnp.asarray, policy.start) if remembers else None)
    learns, choices = policies.learns(policy), []

    def decide(view: View) -> Any:
        found = rule(view._replace(memory=tree.unflatten(view.memory)))
        choices.append(found[0] if remembers else found)
        return *checked_choice(choices[0], sources), *(
            tree.flatten_up_to(found[1]) if remembers else ()
        )

    def like(shape: tuple[int, ...], dtype: DTypeLike = jnp.int32) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    feedback = [like((sources,), bool) if learns else None] * 2
    memory = [like(leaf.shape, leaf.dtype) for leaf in start]
    view = View(
        like((sources,)), like((sources,)), like(()), like((2,), jnp.uint32), *feedback, memory
    )  # type: ignore[call-arg]
    try:
        program, numbers = programs.hoist(decide, view)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "the policy cannot be compiled: it treats the ages as Python or NumPy numbers. Use "
            "jax.numpy, and jnp.where in place of if."
        ) from error
    penalty = None
    penalty_numbers: list[Any] = []
    if (function := channel.penalty) is not None:
        with float64.scope():
            ages = like((sources,), jnp.float64)
            penalty, penalty_numbers = programs.hoist(
                lambda ages: jnp.asarray(function(ages), float), ages
            )
    oldest = (1 / channel.success).sum() / channel.senders + (
        policy.threshold if isinstance(policy, Aloha) else 0
    )
    bare = Channel.tree_unflatten(
        (channel.senders, channel.conflicts, None), channel.tree_flatten()[0]
    )
    form = Form(program, penalty, sources, choices[0].ndim == 0, learns)
    return form._replace(is_named=isinstance(policy, str)), Shared(
        bare, numbers, penalty_numbers, start, oldest
    )


def _with_heavy_tails(channel: Channel, policy: str, estimates: Estimates) -> Estimates:
    """Refuse a cost that has no mean under this policy; one with no variance gets the error inf."""
    if channel.penalty is None:
        return estimates
    missing = np.asarray(channel.failure_chances[1])
    if policy == "randomized" or policy.startswith("Aloha"):  # these never hurry for an old source
        missing = np.maximum(missing, 1 - estimates.means["throughput"][0, :-1])
    elif policy == "round-robin":
        missing = missing ** (channel.senders / channel.sources)
    if not require_mean(channel, missing).any():
        return estimates
    message = (
        "the penalty grows so fast that the cost has no error bar, which is given as inf. Use a "
        "gentler penalty, or cap it with jnp.minimum."
    )
    checks.warn([message], depth=2)
    errors = np.array(estimates.stderrs["age"])
    errors[0, -1] = np.inf
    return estimates._replace(stderrs=estimates.stderrs | {"age": errors})


def announce(channel: Channel, options: Options, plan: Plan, estimates: Estimates) -> None:
    """Raise the failure of a finished run, or give its warnings."""
    status, errors = (
        int(estimates.status[0]),
        {
            Status.BAD_POLICY: out_of_range(channel.sources),
            Status.SILENT: (
                f"the policy starves source {int(plan.culprit[0])}: its age kept growing through "
                "a long pilot run, so it has no steady age. Let every source send now and then, "
                "and not always together."
            ),
            Status.TOO_LONG: (
                f"the run is too long: the limits are {MAX_UPDATES:.0e} slots a path and "
                f"{MAX_WORK:.0e} on all paths, with the warm-up. Lower paths, slots or warmup."
            ),
            Status.NO_DELIVERIES: (
                "some source delivered nothing during the window. Raise slots or paths."
            ),
        },
    )
    if status in errors:
        raise NoSteadyState(errors[Status(status)], Status(status))
    sizes = report.size_cautions(options, plan, estimates, "came from source {}".format, "slots")
    checks.warn(report.warmup_cautions(plan, 1.0) + sizes, depth=2)


def _whole(found: Estimate) -> Estimate:
    """The quantile of whole ages, from their interpolated tail's. Near a step it is in doubt."""
    reach = 2.5 * found.raw_stderr + 1e-6 * found.mean
    low, middle, high = (
        xp.ceil(found.mean + shift) for shift in (-reach, -1e-6 * found.mean, reach)
    )
    return Estimate(middle, xp.maximum(high - middle, middle - low) / 1.9, found.dof)
