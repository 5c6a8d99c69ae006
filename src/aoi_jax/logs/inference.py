"""What a log shows of its link: a queue or a pure delay, its clocks, and its bursts of loss."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.logs.log import Updates
from aoi_jax.systems.distributions import Deterministic, Distribution, Empirical, Exponential
from aoi_jax.systems.distributions.discrete import MAX_SAMPLES

_EVIDENCE = 10  # updates that must have met another, or have been alone, for a verdict
_ALIKE = 0.2  # the relative difference up to which two mean service times are one
_SIGNIFICANT = 3  # standard errors


class Traffic(NamedTuple):
    """Distinct updates, in the order of generation."""

    made: Host
    came: Host  # NaN where it was lost
    missing: Host  # how many updates are missing just before each
    lost: int

    @classmethod
    def of(cls, updates: Updates, lost: int) -> "Traffic":
        """From one source's rows."""
        order = np.lexsort((updates.received, updates.generated))  # the first reception leads
        first = np.append(True, np.diff(updates.generated[order]) > 0)
        made = updates.generated[order][first]
        came = updates.received[order][first]
        if np.count_nonzero(~np.isnan(came)) < 3:
            raise ValueError(
                "it has fewer than three deliveries. Record for longer, or delete its rows."
            )
        if updates.skipped is None:  # the gaps that were seen already span the untimed losses
            return cls(made, came, np.zeros(len(made), int), lost - updates.untimed)
        return cls(made, came, np.add.reduceat(updates.skipped[order], np.flatnonzero(first)), lost)

    @classmethod
    def merged(cls, parts: list["Traffic"]) -> "Traffic":
        """The updates of several sources together."""
        made, came, missing = (np.concatenate([part[i] for part in parts]) for i in range(3))
        order = np.lexsort((came, made))
        return cls(made[order], came[order], missing[order], sum(part.lost for part in parts))

    @property
    def delays(self) -> Host:
        """Of the updates that arrived."""
        return np.asarray((self.came - self.made)[~np.isnan(self.came)])

    @property
    def sent(self) -> int:
        """How many were sent."""
        return len(self.delays) + self.lost

    @property
    def rate(self) -> float:
        """Of sending."""
        return float((self.sent - 1) / (self.made[-1] - self.made[0]))

    @property
    def gaps(self) -> Host:
        """Between updates that follow each other."""
        adjacent = self.missing[1:] == 0
        return np.diff(self.made)[adjacent if adjacent.any() else slice(None)]

    def waits(self) -> tuple[Host, Host]:
        """How long the update before was still under way, and the delay, where both are known."""
        arrived = ~np.isnan(self.came)
        pairs = (self.missing[1:] == 0) & arrived[1:] & arrived[:-1]
        return np.maximum(self.came[:-1] - self.made[1:], 0)[pairs], (self.came - self.made)[1:][
            pairs
        ]

    def burst(self) -> float | None:
        """The mean length of a run of losses, if it is longer than chance would make it."""
        arrived = ~np.isnan(self.came)
        numbers = (np.arange(len(arrived)) + np.cumsum(self.missing))[arrived]
        runs = np.diff(numbers)[np.diff(numbers) > 1] - 1
        loss = self.lost / self.sent
        if len(runs) < 3:
            return None
        excess = (runs.mean() * (1 - loss) - 1) * (len(runs) / loss) ** 0.5
        return float(runs.mean()) if excess > _SIGNIFICANT else None


class Verdict(NamedTuple):
    """The model that the evidence favours."""

    model: str
    reason: str
    is_sure: bool = True


def choose(traffic: Traffic) -> Verdict:
    """In a queue, a delay is the wait for the update before, plus a time like any other's."""
    waits, delays = traffic.waits()
    met = waits > 0
    if met.sum() < _EVIDENCE:
        reason = "updates were seldom under way together, so the log cannot tell a queue from it"
        return Verdict("delay", reason, False)
    if np.mean(delays[met] < waits[met]) > 0.01:
        return Verdict("delay", "updates overtook each other")
    if abs(np.cov(delays - waits, waits)[0, 1]) >= abs(np.cov(delays, waits)[0, 1]):
        return Verdict("delay", "a delay did not depend on the update before")
    queued = (delays - waits)[met]
    alone = delays[~met]
    if len(alone) >= _EVIDENCE:
        noise = _SIGNIFICANT * queued.std() / min(len(queued), len(alone)) ** 0.5
        if np.median(alone) - np.median(queued) > _ALIKE * np.median(alone) + noise:
            reason = "updates that were held up left together, as after a stall, not one by one"
            return Verdict("delay", reason, bool(np.median(queued) < _ALIKE * np.median(alone)))
    return Verdict("fcfs", "updates kept their order, and each waited for the one before")


def link_arguments(traffic: Traffic, model: str) -> dict[str, Any]:
    """The arguments of the ``Link`` that carries some traffic."""
    times = traffic.delays
    if model == "fcfs":
        waits, delays = traffic.waits()
        if not len(waits) or np.mean(delays < waits) > 0.01:
            raise ValueError(
                "its updates overtake each other, which no FCFS queue allows. Use model='delay'."
            )
        times = np.maximum(delays - waits, 0)
    if not times.any():
        raise ValueError(
            "all its delays are zero, so there is no link to model. Record finer time stamps."
        )
    service, rate = clock(times)
    kind = {"discipline": "fcfs"} if model == "fcfs" else {"servers": math.inf}
    return {
        "rate": rate,
        "service": service,
        "loss": traffic.lost / traffic.sent,
        "burst": traffic.burst(),
        **kind,
    }


def clock(times: Host) -> tuple[Distribution, float]:
    """The simplest shape that the times cannot be told from, and their rate."""
    mean = float(times.mean())
    times = np.sort(times)
    if times[-1] - times[0] <= 1e-6 * mean:
        return Deterministic(), 1 / mean
    shares = (np.arange(len(times)) + 0.5) / len(times)
    distance = np.abs(shares + np.expm1(-times / mean)).max() * len(times) ** 0.5
    # The 1% point of the Lilliefors test; the second moment guards the tail, which weighs on the
    # age.
    tail = abs(np.mean((times / mean) ** 2) - 2) * len(times) ** 0.5
    if len(times) >= 1000 and distance < 1.3 and tail < 6:
        return Exponential(), 1 / mean
    if len(times) > MAX_SAMPLES:
        starts = np.linspace(0, len(times), MAX_SAMPLES, endpoint=False).astype(int)
        times = times[(starts + len(times) // MAX_SAMPLES // 2)]
    return Empirical(times), 1 / mean
