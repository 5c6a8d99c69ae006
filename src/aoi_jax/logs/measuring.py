"""``measure``: the age that a log shows."""

import dataclasses
from typing import Any

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Name, Penalty, Values
from aoi_jax.estimate import Estimate
from aoi_jax.logs.log import Log, checked_log, parse_offset
from aoi_jax.logs.sawtooth import Sawtooth, Summary, summarise
from aoi_jax.simulation.metrics.results import WithMetrics
from aoi_jax.simulation.options import MAX_THRESHOLDS, Options
from aoi_jax.tables import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement(WithMetrics):
    """The result of ``measure``: the metrics of a ``Simulation``, with one entry a source.

    Attributes:
        age: The age, averaged over the source's window.
        peak_age: The age just before a delivery that lowers it.
        throughput: Such deliveries per unit time.
        delay: Their mean delay.
        age_variance: The variance of the age over time, or None.
        violation: P(age > threshold), of shape (sources, thresholds), or None.
        quantile: The quantiles of the age over time, of shape (sources, levels), or None.
        thresholds: The thresholds.
        quantiles: The levels.
        sources: The names of the sources.
        fresh: How many deliveries lowered the age.
        stale: How many did not, duplicates included.
        duplicates: How many repeated an update.
        lost: How many updates never came.
        window: The time from each source's first fresh delivery to its last.
        unit: ``"s"``, or None for the log's own numbers.
        notes: What was assumed in reading the log.
        penalty: The time average of the penalty, or None.
        further: Any other metrics by name. Each is an attribute too.

    >>> measure(Log(np.arange(1000), np.arange(1000) + 0.25)).age.mean
    array([0.75])
    """

    age: Estimate
    peak_age: Estimate
    throughput: Estimate
    delay: Estimate
    age_variance: Estimate | None
    violation: Estimate | None
    quantile: Estimate | None
    thresholds: Host
    quantiles: tuple[float, ...]
    sources: tuple[Name, ...]
    fresh: Host
    stale: Host
    duplicates: Host
    lost: Host
    window: Host
    unit: str | None
    notes: tuple[str, ...]
    penalty: Estimate | None = None
    further: dict[str, Estimate] | None = dataclasses.field(default=None, repr=False)

    def to_table(self) -> Table:
        unit = "seconds" if self.unit else "the log's own numbers"
        caption = f"mean ± standard error, in {unit}" + "".join(
            f"\nassumed: {note}" for note in self.notes
        )
        table = self.with_columns(
            Table.labelled(({"source": name} for name in self.sources), caption)
        )
        for name in ("fresh", "stale", "lost"):
            table.add(name, name, getattr(self, name), ",d")
        return table


def measure(
    log: Log,
    *,
    thresholds: Values | None = None,
    quantiles: Values | None = None,
    variance: bool = True,
    penalty: Penalty | None = None,
    max_gap: float | str | None = None,
    **metrics: Any,
) -> Measurement:
    """Integrate each source's age exactly, from its first fresh delivery to its last.

    One log is one correlated path, so the error bars come from batches of it, each many times as
    long as the age stays correlated. A log that is too short, or drifts, draws a warning.

    Args:
        log: The log.
        thresholds: Ages whose share of the time is wanted, in the unit of the results.
        quantiles: Levels between 0 and 1 at which the quantiles of the age are wanted.
        variance: Whether to give the variance of the age.
        penalty: A JAX function of the age, whose time average is wanted.
        max_gap: A longer time between fresh deliveries is a pause, and is left out: a number in
            the unit of the results, or a text such as ``"1 s"``.
        metrics: The option of any other metric, as in ``simulate``.

    Raises:
        ValueError: If no source has two fresh deliveries.

    >>> measure(Log(np.arange(1000), np.arange(1000) + 0.25), quantiles=[0.5]).quantile.mean
    array([[0.75]])
    """
    found, cautions = measured(log, thresholds, quantiles, variance, penalty, max_gap, **metrics)
    checks.warn(cautions)
    return found


def measured(
    log: Log,
    thresholds: Values | None = None,
    quantiles: Values | None = None,
    variance: bool = False,
    penalty: Penalty | None = None,
    max_gap: float | str | None = None,
    **metrics: Any,
) -> tuple[Measurement, list[str]]:
    """A measurement, and its warnings."""
    log = checked_log(log)
    options = Options.for_metrics(
        thresholds=thresholds, quantiles=quantiles, variance=variance, penalty=penalty, **metrics
    )
    if options.totals().tallies:
        raise ValueError("a log holds only times, so it has no version age. Leave versions out.")
    ages = np.asarray(options.thresholds)
    levels = np.array(options.quantiles)
    checks.count(
        "the number of thresholds and quantiles", ages.size + levels.size, 0, MAX_THRESHOLDS
    )
    summaries: list[Summary | None] = []
    counts = []
    notes = log.notes
    longest = np.inf if max_gap is None else parse_offset(max_gap, bool(log.unit), "max_gap")
    checks.require("max_gap", np.asarray(longest), lambda gap: gap > 0, "positive")
    pauses = 0
    for whole in map(Sawtooth.of, log.by_source()):
        curve = whole if max_gap is None or not whole.window else whole.within_runs(longest)
        pauses += len(whole.times) - len(curve.times)
        summaries.append(summarise(curve, options) if curve.window > 0 else None)
        counts.append((len(whole.times), curve.stale, curve.duplicates, curve.lost, curve.window))
    notes += (f"{pauses:,} pauses of more than {longest:g} are left out",) * bool(pauses)
    known = [summary for summary in summaries if summary]
    if not known:
        raise ValueError(
            "no source has two fresh deliveries, so the log holds no age. Record for longer"
            + (", or raise max_gap." if pauses else ".")
        )
    dof = max(min(s.batches for s in [s for s in known if not s.is_short] or known) - 1, 1)

    def column(part: int, name: str) -> Host:
        blank = np.nan * known[0].means[name]
        return np.stack([(s.means, s.stderrs)[part][name] if s else blank for s in summaries])

    estimates = {name: Estimate(column(0, name), column(1, name), dof) for name in known[0].means}
    fresh, stale, duplicates, lost, window = map(np.array, zip(*counts, strict=True))
    found = Measurement(
        **Measurement.fields_for(estimates),
        thresholds=ages,
        quantiles=tuple(levels.tolist()),
        sources=log.sources,
        fresh=fresh,
        stale=stale,
        duplicates=duplicates,
        lost=lost,
        window=window,
        unit=log.unit,
        notes=notes,
    )
    return found, _cautions(log.sources, summaries)


def _cautions(names: tuple[Name, ...], summaries: list[Summary | None]) -> list[str]:
    """One warning of each kind, with the sources that it is about."""
    kinds: dict[str, list[Name]] = {}
    for name, summary in zip(names, summaries, strict=True):
        if summary is None:
            text = "has fewer than two fresh deliveries, so its figures are NaN. Record for longer."
        elif summary.pause:
            text = (
                f"has most of its age in a few pauses, of {summary.pause:.3g} or more. If they are "
                f"no outages but breaks between runs, pass max_gap='{summary.pause / 2:.2g}'."
            )
        elif summary.drifts:
            text = (
                "drifts: its age or delay moves slowly, so it shows no steady state, and the "
                "error bars may not hold. Measure a steady part, and check that the two clocks "
                "keep pace."
            )
        elif summary.is_short:
            text = (
                "is too short for its error bars, or drifts: its age stays correlated over a large "
                "part of it. The means are exact for the time that it covers. Record for longer."
            )
        elif summary.is_spiky:
            text = (
                "has a few long gaps or delays that decide its error bars, which may be too small. "
                "The means are exact for the time that it covers. Record for longer."
            )
        elif summary.unsure:
            text = (
                f"is too short for the error bar of the quantile {summary.unsure[0]:.10g}. Record "
                "for longer."
            )
        else:
            continue
        kinds.setdefault(text, []).append(name)

    def subject(own: list[Name]) -> str:
        more = f" and {len(own) - 3:,} more" * (len(own) > 3)
        return "the log" if len(names) == 1 else f"the log of {', '.join(map(repr, own[:3]))}{more}"

    return [f"{subject(own)} {text}" for text, own in kinds.items()]
