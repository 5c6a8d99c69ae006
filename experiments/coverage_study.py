"""How often the 95% intervals hold the truth on random systems, and how often a run warns.

The truth is exact where a method gives it. Elsewhere it is a run 15 or more times as long, with
another seed and a longer warm-up, and its own error counts too.
"""

import argparse
import collections
import csv
import functools
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import special

import aoi_jax as aoi
import random_systems as draw
import rare_study
from aoi_jax.slotted import Aloha, Channel

SIZES = [(8, 2000), (64, 500), (64, 2000), (512, 100), (512, 1000)]  # paths and updates
MEANS = ("age", "peak_age", "throughput", "delay")
LEVELS = [0.5, 0.95]
FIELDS = ("family", "kind", "systems", "intervals", "covered", "runs", "warned", "worst")


class Tally:
    """Counts for one family, by the kind of figure."""

    def __init__(self):
        self.hits, self.runs, self.systems = collections.defaultdict(list), [], 0
        self.worst = collections.defaultdict(float)  # the largest miss, in standard errors

    def run(self, function, *arguments, **options):
        """A result, or None if it came with a warning."""
        result, warned = watched(function, *arguments, **options)
        self.runs.append(warned)
        return None if warned else result

    def check(self, kind, found, truth, error=0.0, dof=None):
        """Count an estimate. A truth with a large ``error`` of its own also gives its ``dof``."""
        noise, miss = np.hypot(found.stderr, error), np.abs(found.mean - truth)
        if dof:  # Welch's
            dof = noise**4 / (found.stderr**4 / found.dof + error**4 / dof)
        covered = miss <= special.stdtrit(dof or found.dof, 0.975) * noise + 1e-12 * np.abs(truth)
        # A figure that has no noise at all, such as the delay at a source, says nothing.
        counts = np.ravel(np.isfinite(truth) & (found.stderr > 0))
        self.hits[kind] += np.ravel(covered)[counts].tolist()
        self.worst[kind] = np.ravel(miss / noise)[counts].max(initial=self.worst[kind])

    def rows(self, family):
        for kind, hits in self.hits.items():
            counts = (self.systems, len(hits), sum(hits), len(self.runs), sum(self.runs))
            yield dict(zip(FIELDS, (family, kind, *counts, self.worst[kind]), strict=True))


def watched(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", aoi.AccuracyWarning)
        return function(*arguments, **options), bool(caught)


def known(system, name, *points, **where):
    """An exact metric, or None if no method gives it."""
    try:
        return getattr(aoi.exact, name)(system, *points, **where)
    except ValueError:
        return None


def reference(system, warmup, **options):
    """Each metric's true value and its error."""
    points = {"violation": options["thresholds"], "quantile": options["quantiles"]}
    names = (*MEANS, "age_variance", *points)
    exact = {name: known(system, name, *[points[name]] if name in points else ()) for name in names}
    truths = {name: (value, 0.0) for name, value in exact.items() if value is not None}
    if len(truths) == len(names):
        return truths
    sizes = {"paths": 512, "updates": 15_000, "warmup": warmup}
    long = watched(aoi.simulate, system, 2**40, **sizes, **options)[0]
    return {name: (getattr(long, name).mean, getattr(long, name).stderr) for name in names} | truths


def metrics_of(tally, system, rng, sizes, repeats):
    """Every metric of one system, at several sizes and seeds."""
    options = {"variance": True, "thresholds": [0.0], "quantiles": LEVELS}
    usual = watched(aoi.simulate, system, paths=64, updates=300, **options)[0]
    options["thresholds"] = [1.2 * np.nanmax(usual.age.mean)]
    truths = reference(system, 4 * usual.warmup, **options)
    for _ in range(repeats):
        paths, updates = draw.pick(rng, sizes)
        run = tally.run(
            aoi.simulate, system, int(rng.integers(2**32)), paths=paths, updates=updates, **options
        )
        for name, (truth, error) in truths.items() if run else ():
            found, kind = getattr(run, name), "means" if name in MEANS else name
            if name == "violation":  # a tail that few paths meet has a bound, not a standard error
                common = (truth > 0.01) & (truth < 0.99)
                tally.check("violation", found, np.where(common, truth, np.nan), error)
                tally.check(
                    "rare violation (cautious)", found, np.where(common, np.nan, truth), error
                )
                continue
            # Fixed clocks can leave a metric no noise, and then its error is the least one.
            still = np.abs(found.mean - truth) <= 1e-9 * np.abs(truth)
            tally.check(kind, found, np.where(still, np.nan, truth), error)
            tally.check(f"all at {paths} paths", found, np.where(still, np.nan, truth), error)


def gradients_of(tally, system, rng, repeats):
    """The derivatives of one metric, against exact ones or long coupled differences."""
    metric, where = draw.pick(rng, ["age", "age", "peak_age", "throughput", "delay"]), {}
    if isinstance(system, aoi.Network):
        where = {"node": 2, "source": "a"}
    truth, error = exact_gradient(system, metric, where), 0.0
    if truth is None:
        long = watched(
            aoi.sensitivity,
            system,
            2**40,
            metric=metric,
            estimator="differences",
            paths=512,
            updates=4000,
            **where,
        )[0]
        truth, error = long.rates.mean, long.rates.stderr
    for _ in range(repeats):
        paths, updates = draw.pick(rng, SIZES[:4])
        found = tally.run(
            aoi.sensitivity,
            system,
            int(rng.integers(2**32)),
            metric=metric,
            paths=paths,
            updates=updates,
            **where,
        )
        if found:
            kind = found.estimator.replace("coupled differences", "differences (cautious)")
            tally.check(f"derivatives by {kind}", found.rates, truth, error)


def exact_gradient(system, metric, where):
    """Central differences of the exact answer, which compile nothing for each new system."""
    where = where or {"node": -1}
    if known(system, metric, **where) is None:
        return None
    steps = 1e-5 * np.diag(np.where(np.isfinite(system.rates), system.rates, 0))

    def value(rates):
        return known(system.with_rates(rates), metric, **where)

    return np.array(
        [
            (value(system.rates + h) - value(system.rates - h)) / (2 * h.sum()) if h.any() else 0
            for h in steps
        ]
    )


def lines(make, count, tally, rng, repeats=6):
    for index in range(count):
        system = make(rng)
        metrics_of(tally, system, rng, SIZES, repeats)
        if index % 4 == 0:
            gradients_of(tally, system, rng, repeats)
        tally.systems += 1


def one_server(count, tally, rng, repeats=10):
    """Many derivatives, and runs of few paths, on servers that have exact answers."""
    for index in range(count):
        shapes = (aoi.Gamma(rng.uniform(0.5, 4)), aoi.Uniform(rng.uniform(0.2, 1)))
        line = aoi.Line(
            1.0, [draw.spread(rng, 0.7, 4)], service=shapes[index % 2], discipline="block"
        )
        gradients_of(tally, line, rng, repeats)
        truth = aoi.exact.age(line)
        for seed in rng.integers(2**32, size=2 * repeats).tolist():
            if run := tally.run(aoi.simulate, line, seed, paths=8, updates=2000):
                tally.check("age at 8 paths", run.age, truth)
        tally.systems += 1


def defaults(count, tally, rng):
    """Ordinary lines with the default settings, which should seldom warn."""
    for _ in range(count):
        tally.run(
            aoi.simulate,
            draw.line(
                rng, draw.pick(rng, [draw.general_clock, draw.general_clock, draw.regular_clock])
            ),
        )
        tally.systems += 1
    tally.hits["warnings only"] = []


def networks(count, tally, rng, repeats=6):
    """Memoryless networks against their SHS where that is small, and general ones too."""
    for index in range(count):
        clock = draw.general_clock if index % 5 == 4 else lambda rng: draw.EXPONENTIAL
        net = (draw.real_network if index % 2 else draw.network)(
            rng, clock, places=3, extra=1, bounded=index % 5 < 3
        )
        exact = {name: known(net, name) for name in MEANS}
        if any(value is None for value in exact.values()):
            long = watched(aoi.simulate, net, 2**40, paths=128, updates=6000)[0]
            truths = {
                name: (getattr(long, name).mean, getattr(long, name).stderr) for name in MEANS
            }
        else:
            truths = {name: (value, 0.0) for name, value in exact.items()}
        for _ in range(repeats):
            run = tally.run(
                aoi.simulate,
                net,
                int(rng.integers(2**32)),
                paths=256,
                updates=draw.pick(rng, [50, 200]),
            )
            for name, (truth, error) in truths.items() if run else ():
                found = getattr(run, name)
                tally.check(
                    "means",
                    found,
                    np.where(np.abs(found.mean - truth) <= 1e-9 * truth, np.nan, truth),
                    error,
                )
        if index % 10 == 0:
            gradients_of(tally, net, rng, repeats)
            jax.clear_caches()  # a process can map only so much compiled code
        tally.systems += 1


def channels(kind, count, tally, rng, repeats=6):
    for _ in range(count):
        if kind == "formulas":
            channel = draw.channel(rng, 4, arrivals=rng.random() < 0.3)
            policy = draw.pick(
                rng,
                ["round-robin", "randomized", Aloha(1 / channel.sources), "max-age"][
                    : 3 + (channel.arrivals is None)
                ],
            )
        elif kind == "perfect":
            channel, policy = Channel(np.ones(draw.pick(rng, [3, 7]))), "round-robin"
        else:  # near the threshold 2.2 N and the chance 4.7 / N, it has two regimes
            sources = draw.pick(rng, [10, 20])
            channel, policy = (
                Channel(np.ones(sources)),
                Aloha(rng.uniform(2, 5.2) / sources, sources * rng.uniform(1.5, 2.4)),
            )
        simulate = functools.partial(aoi.slotted.simulate, channel, policy)
        if kind == "threshold":
            long = watched(simulate, 2**40, paths=256, slots=20_000, warmup=10_000)[0]
            truth, error = long.cost.mean, long.cost.stderr
        for _ in range(repeats):
            run = tally.run(
                simulate, int(rng.integers(2**32)), paths=256, slots=int(rng.integers(200, 2000))
            )
            if run and kind == "threshold":
                tally.check("cost", run.cost, truth, error)
            elif run:
                truth = aoi.slotted.exact_age(channel, policy)
                tally.check(
                    "age", run.age, np.where(np.abs(run.age.mean - truth) < 1e-12, np.nan, truth)
                )
        tally.systems += 1


def hard_networks(count, tally, rng, repeats=5, batches=16):
    """Networks that remember their start, against one long path of the tests' plain simulator.

    Many short paths would not do: all would share the phase of clocks that drift slowly.
    """
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    import network_simulator

    for index in range(count):
        net = draw.hard_network(rng)
        window, where = 400_000 / net.arrival_rates.sum(), net.index(2, 0)
        plain = network_simulator.metrics(net, index, window / 20, window, batches)
        for seed in range(index, repeats * count, count):
            if run := tally.run(aoi.simulate, net, seed, paths=64):
                tally.check("age", run.age[where], *plain["age"][:, *where], batches - 1)
        tally.systems += 1


def protocols(count, tally, rng, repeats=6):
    """Random protocols against their SHS, and the derivatives by all their parameters."""
    for index in range(count):
        system = draw.protocol(rng)
        truths = {name: known(system, name) for name in ("age", "throughput")}
        for seed in rng.integers(2**32, size=repeats).tolist():
            if run := tally.run(
                aoi.simulate, system, seed, paths=64, updates=draw.pick(rng, [200, 2000])
            ):
                for name, truth in truths.items():
                    tally.check(name, getattr(run, name), np.nan if truth is None else truth)
        if index % 4 == 0:
            named_derivatives(tally, system, list(system.params), rng, repeats)
            jax.clear_caches()
        tally.systems += 1


def named_derivatives(tally, system, names, rng, repeats):
    def slope(name):
        ages = [
            aoi.exact.age(system.with_params({name: system.params[name] + h}))[-1]
            for h in (1e-6, -1e-6)
        ]
        return (ages[0] - ages[1]) / 2e-6

    truths = {name: slope(name) for name in names}
    for seed in rng.integers(2**32, size=repeats).tolist():
        if found := tally.run(aoi.sensitivity, system, seed, by=names, paths=64, updates=1000):
            for name, truth in truths.items():
                tally.check("derivatives by name", found.by[name], truth)


def design_questions(count, tally, rng, repeats=10):
    """Differences of two designs, penalties, and derivatives by a loss, on memoryless lines."""
    for _ in range(count):
        kind = draw.pick(rng, ["preempt", "block"])
        line = aoi.Line(
            1.0, draw.spread(rng, 0.5, 3, 2), discipline=kind, loss=[rng.uniform(0.1, 0.4), 0]
        )
        other = line.with_params({"mu_2": line.params["mu_2"] * draw.spread(rng, 1.01, 1.5)})
        difference = aoi.exact.age(other)[-1] - aoi.exact.age(line)[-1]
        cost = aoi.exact.penalty(line, jax.numpy.log1p)
        for seed in rng.integers(2**32, size=repeats).tolist():
            if found := tally.run(aoi.compare, line, other, seed, paths=64, updates=1000):
                tally.check("differences", found.age[-1], difference)
            if run := tally.run(
                aoi.simulate, line, seed, paths=64, updates=1000, penalty=jax.numpy.log1p
            ):
                tally.check("penalties", run.penalty, cost)
        named_derivatives(tally, line, ["loss_1"], rng, repeats)
        tally.systems += 1


def rich_channels(count, tally, rng, repeats=20):
    for _ in range(count):
        simulate = functools.partial(aoi.slotted.simulate, draw.rich_channel(rng), "max-age")
        long = watched(simulate, 2**40, paths=256, slots=40_000)[0].cost
        for seed in rng.integers(2**32, size=repeats).tolist():
            if run := tally.run(simulate, seed, paths=256, slots=int(rng.integers(200, 1000))):
                tally.check("cost", run.cost, long.mean, long.stderr)
        tally.systems += 1


def logs(count, tally, rng):
    for _ in range(count):
        load = rng.uniform(0.3, 0.9)
        seen = tally.run(
            aoi.measure,
            draw.queue_log(rng, load, int(draw.spread(rng, 3000, 200_000))),
            quantiles=[0.9],
        )
        queue = aoi.Line(load, [1.0], discipline="fcfs")
        for name in MEANS if seen else ():
            tally.check(name, getattr(seen, name), getattr(aoi.exact, name)(queue))
        if seen:
            tally.check("quantile", seen.quantile, aoi.exact.quantile(queue, 0.9))
        tally.systems += 1


def _lines(count, *arguments, **options):
    return functools.partial(lines, lambda rng: draw.line(rng, *arguments, **options), count)


FAMILIES = {  # a family's place is its seed, so add a new one at the end
    "paper's lines": functools.partial(
        lines, lambda rng: aoi.Line(1.0, draw.spread(rng, 0.2, 5, 3)), 60
    ),
    "memoryless lines": _lines(40),
    "general clocks": _lines(40, draw.general_clock, nodes=1),
    "general clocks, in series": _lines(10, draw.general_clock, nodes=2, disciplines=["replace"]),
    "nearly constant clocks": _lines(40, draw.regular_clock, nodes=1),
    "heavy loads": _lines(100, draw.general_clock, nodes=1, disciplines=["fcfs"], heavy=True),
    "default settings": functools.partial(defaults, 60),
    "shared lines": functools.partial(lines, draw.shared_line, 60),
    "networks": functools.partial(networks, 100),
    "round robin on perfect channels": functools.partial(channels, "perfect", 200),
    "threshold ALOHA": functools.partial(channels, "threshold", 40),
    "M/M/1 logs": functools.partial(logs, 1000),
    "one blocking server": functools.partial(one_server, 60),
    "hard networks": functools.partial(hard_networks, 200),
    "protocols": functools.partial(protocols, 100),
    "design questions": functools.partial(design_questions, 50),
    "channels with senders and bursts": functools.partial(rich_channels, 25),
    "rare things": functools.partial(rare_study.rare_things, 150),
    "rare things, often met": functools.partial(rare_study.rare_things, 40, often=True),
    "channels with a formula": functools.partial(channels, "formulas", 60),
}


@np.errstate(invalid="ignore")  # an always-fresh place has an infinite throughput
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"of: {', '.join(FAMILIES)}; all by default")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parent.parent / "build/coverage.csv"
    )
    flags = parser.parse_args()
    flags.output.parent.mkdir(exist_ok=True)
    with flags.output.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        writer.writeheader()
        for family in flags.families or FAMILIES:
            tally = Tally()
            start = time.perf_counter()
            FAMILIES[family](tally, np.random.default_rng(list(FAMILIES).index(family)))
            print(f"{family}: {time.perf_counter() - start:.0f} s")
            for row in sorted(tally.rows(family), key=lambda row: row["kind"]):
                writer.writerow(row)
                share = f"{row['covered'] / max(row['intervals'], 1):6.1%} of {row['intervals']:5}"
                print(
                    f"{family:32} {row['kind']:50} {share}; warned {row['warned']} of "
                    f"{row['runs']}; worst {row['worst']:.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
