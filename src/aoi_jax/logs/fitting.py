"""``fit``: a network with a log's gaps, delays and loss."""

import dataclasses
import warnings

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Key, Name
from aoi_jax.estimate import Estimate
from aoi_jax.logs.inference import Traffic, Verdict, choose, clock, link_arguments
from aoi_jax.logs.log import Log
from aoi_jax.logs.measuring import Measurement, measured
from aoi_jax.logs.sawtooth import Sawtooth
from aoi_jax.simulation.steady import simulate
from aoi_jax.systems.network import Link, Network, Source
from aoi_jax.tables import Table, Tabular

MODELS = ("auto", "delay", "fcfs")
MONITOR = "monitor"
MAX_SOURCES = 100
QUEUE = "queue"  # the place of sources that share one
_PATHS = 64  # of the simulation that is set beside the log
_TAIL = 0.99  # the level of the quantile that the two are compared at
_FULL = 0.98  # the load from which a log cannot tell a queue from an overloaded one
_MOST_UNDER_WAY = 1000
_FASTER = 1.5  # the rate, relative to the log's, at which two models in doubt are compared
_LIGHT = 0.1  # the load below which they agree there
_QUEUES = ("queue", "fifo")


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Tabular):
    """The result of ``fit``, in the unit of the log's results.

    Attributes:
        network: Each source at a place of its own, with one link to ``"monitor"``; or all at
            ``"queue"``, if they share one.
        models: For each source, ``"delay"`` or ``"fcfs"``.
        reasons: Why each was chosen.
        age: (sources,): the model's age at the monitor, from a simulation; NaN if overloaded.
        measured: The log's own ``Measurement``.
        quantile_99: The 99th percentile of the model's age, from a short run.
        measured_quantile_99: That of the log's.

    >>> fit(Log(np.arange(1000), np.arange(1000) + 0.25)).network.places
    ('source', 'monitor')
    """

    network: Network
    models: tuple[str, ...]
    reasons: tuple[str, ...]
    age: Estimate
    measured: Measurement
    quantile_99: Estimate | None = None
    measured_quantile_99: Host | None = None

    def to_table(self) -> Table:
        net = self.network
        seen = self.measured
        reasons = (
            f"{model}: {reason}"
            for model, reason in dict.fromkeys(zip(self.models, self.reasons, strict=True))
        )
        caption = "\n".join([*reasons, seen.to_table().caption])
        table = Table.labelled(({"source": name} for name in seen.sources), caption)
        table.add("model", "model", list(self.models)).add("rate", "rate", net.arrival_rates, ".6g")
        rows = np.arange(len(seen.sources)) % len(net.links)
        table.add("service_rate", "service rate", net.service_rates[rows], ".6g")
        table.add("loss", "loss", net.losses[rows], ".3g")
        if any(link.burst for link in net.links):
            table.add("burst", "burst", [net.links[row].burst or np.nan for row in rows], ".3g")
        table.add("measured_age", "measured age", seen.age).add(
            "model_age", "model's age", self.age
        )
        if self.quantile_99 is not None:
            table.add("measured_quantile_99", "measured 99%", self.measured_quantile_99, ".4g")
            table.add("model_quantile_99", "model's 99%", self.quantile_99.mean, ".4g")
        return table


def fit(log: Log, key: Key = 0, *, model: str = "auto") -> Fit:
    """Fit a network to a log, ready for ``simulate``, ``sensitivity`` and ``allocate``.

    Gaps and delays become independent draws from those that were seen, or exponential or constant
    clocks where those fit as well. If the model's age differs from the log's, as it does when
    delays are correlated, there is a warning.

    Args:
        log: The log, of up to 100 sources.
        key: A JAX key or an int seed, for the simulation of the model.
        model: ``"delay"`` for a pure delay, in which updates do not hold each other up;
            ``"fcfs"`` for a queue; or ``"auto"`` to tell them apart where the log can.

    Raises:
        ValueError: If a source has too few updates, or cannot have passed through a queue.

    >>> fit(Log(np.arange(1000), np.arange(1000) + 0.25)).age.mean.round(3)
    array([0.75])
    """
    word = model.strip().lower() if isinstance(model, str) else model
    model = checks.choice("model", "fcfs" if word in _QUEUES else word, MODELS)
    seen, cautions = measured(log)
    checks.count("the number of sources", len(log.sources), 1, MAX_SOURCES)
    traffic = []
    for name, updates, lost in zip(log.sources, log.by_source(), seen.lost.tolist(), strict=True):
        with checks.at(f"source {name!r}"):
            traffic.append(Traffic.of(updates, lost))
    together = Traffic.merged(traffic)
    shared = len(traffic) > 1 and model != "delay" and choose(together).model == "fcfs"
    sources = [
        Source(name, own.rate, at=_place(name, shared), arrivals=clock(own.gaps)[0])
        for name, own in zip(log.sources, traffic, strict=True)
    ]
    groups = (
        [(sources, together)]
        if shared
        else [([s], t) for s, t in zip(sources, traffic, strict=True)]
    )
    links = []
    verdicts = []
    runs = []
    for senders, own in groups:
        subject = "the shared link" if shared else f"source {senders[0].name!r}"
        verdict = choose(own) if model == "auto" else Verdict(model, "as asked")
        if shared:
            verdict = verdict._replace(
                reason="the sources' updates waited for each other in one queue"
            )
        with checks.at(subject):
            links.append(
                Link(_place(senders[0].name, shared), MONITOR, **link_arguments(own, verdict.model))
            )
        run = _predict(senders, links[-1], key)
        if isinstance(run, str):
            cautions.append(f"the model of {subject} has no age at the log's own rate: {run}")
        elif not verdict.is_sure:
            verdict, doubt = _with_the_alternative(verdict, senders[0], links[-1], own, key)
            cautions += [f"for {subject}, {verdict.reason}. Record at a higher rate."] * doubt
        verdicts += [verdict] * len(senders)
        runs.append(np.full((4, len(senders)), np.nan) if isinstance(run, str) else run)
    means, errors, tails, tail_errors = np.hstack(runs)
    age = Estimate(means, errors, _PATHS - 1)
    gap = np.abs(age.mean - seen.age.mean)
    noise = np.hypot(age.stderr, seen.age.stderr)
    for index in np.flatnonzero((gap > 3 * noise) & (gap > 0.01 * seen.age.mean)):
        cautions.append(
            f"the model's age for {log.sources[index]!r} is {age[index]}, and the log's is "
            f"{seen.age[index]}. The model takes gaps and delays as independent, and in "
            "this log they are correlated, or something else holds the updates up. Do not rely "
            "on its predictions, or try the other model."
        )
    checks.warn(cautions)
    curves = map(Sawtooth.of, log.by_source())
    seen_tails = [c.quantiles(np.array(_TAIL)) if c.window else np.nan for c in curves]
    models, reasons, _ = zip(*verdicts, strict=True)
    tail = Estimate(tails, tail_errors, _PATHS - 1)
    return Fit(Network(sources, links), models, reasons, age, seen, tail, np.array(seen_tails))


def _place(name: Name, shared: bool) -> Name:
    return QUEUE if shared else name if name != MONITOR else f"{name} (source)"


def _predict(sources: list[Source], link: Link, key: Key) -> Host | str:
    """(4, sources): the mean age, its tail, and their errors. Or else why there are none."""
    load = sum(source.rate for source in sources) / link.rate
    if link.servers == 1 and load >= _FULL:
        return (
            f"its queue serves {link.rate:.4g} and is fed {load * link.rate:.4g} per unit time, so "
            "it is overloaded. Ask the network about a lower rate."
        )
    if load > _MOST_UNDER_WAY:
        return (
            f"about {load:.3g} updates would be under way at once, as in a single burst. Ask the "
            "network about a lower rate, or record steady traffic."
        )
    net = Network(sources, [link])
    with warnings.catch_warnings(record=True) as caught:  # their advice is not for fit
        warnings.simplefilter("always")
        run = simulate(net, key, paths=_PATHS, quantiles=[_TAIL], controls=False)
    if any("quantile" not in str(one.message) for one in caught):  # the tail is only indicative
        doubt = "the model's own age is in doubt. Simulate its network to see why."
        checks.warn([doubt])
    assert run.quantile is not None
    age = run.age[1]
    tail = run.quantile[1, :, 0]
    return np.array([age.mean, age.stderr, tail.mean, tail.stderr])


def _with_the_alternative(
    verdict: Verdict, source: Source, link: Link, traffic: Traffic, key: Key
) -> tuple[Verdict, bool]:
    """Add what each model predicts at a higher rate. Also returns whether they differ."""
    faster = [dataclasses.replace(source, rate=_FASTER * source.rate)]
    queue = dataclasses.replace(link, servers=1, discipline="fcfs")
    if source.rate / link.rate < _LIGHT * min(1, 2 / np.mean((traffic.delays * link.rate) ** 2)):
        return verdict, False
    ages = [_predict(faster, one, key) for one in (link, queue)]
    delayed, queued = (np.inf if isinstance(age, str) else age[0, 0] for age in ages)
    reason = (
        f"{verdict.reason}; at {_FASTER:g} times the rate, "
        f"a delay gives the age {delayed:.4g}, and a queue {queued:.4g}"
    )
    return verdict._replace(reason=reason), bool(queued > 1.05 * delayed)
