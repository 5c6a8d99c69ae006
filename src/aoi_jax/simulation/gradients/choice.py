"""The one place that picks an estimator for each rate, and runs the chosen ones."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, cond, tree_map, xp
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.simulation.batch import Batch, Estimates
from aoi_jax.simulation.gradients import differences, gated, quantiles, scores
from aoi_jax.simulation.gradients.slopes import Slopes, Target
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.plan import Plan, until_starts_agree
from aoi_jax.status import Status

ESTIMATORS = {"gated": "gated ticks", "scores": "scores", "differences": "coupled differences"}
_SHARPEST = 16.0  # the information of a draw beyond which differences have the lower variance


class Answer(NamedTuple):
    """Derivatives by the logarithm of each rate, and then along any other directions."""

    slopes: Slopes
    plan: Plan
    values: Estimates | None  # the metrics, if the target wants them
    gated: Array  # whether gated ticks were used


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """Which estimator serves each rate. One that cannot affect the target has none."""

    engine: Engine
    options: Options
    gates: bool  # whether gated ticks serve all rates, if the rates are not too far apart
    scored: Host
    differenced: Host
    step: float

    @classmethod
    def of(
        cls,
        engine: Engine,
        options: Options,
        only_age: bool,
        entries: Host,
        estimator: str = "auto",
        step: float = differences.DEFAULT_STEP,
        wanted: Host | None = None,
        clock_name: Callable[[int], str] | None = None,
    ) -> "Choice":
        """Choose for the rates ``wanted``, or refuse an ``estimator`` that cannot serve them."""
        information = scores.information(engine)
        estimator = checks.choice("estimator", estimator, ("auto", *ESTIMATORS))
        needed = engine.upstream(entries) & (True if wanted is None else wanted)
        gates = engine.is_preemptive_line and only_age and estimator in ("auto", "gated")
        columns = len(entries) * 8 + len(engine.clocks)
        count = np.count_nonzero(information)
        fits = count <= scores.MAX_CLOCKS and count * columns <= scores.MAX_PRODUCTS
        if estimator == "gated" and not gates:
            other = "scores" if fits and information[needed].all() else "differences"
            raise ValueError(
                f"gated ticks cover only the mean age of the paper's line. Use estimator='{other}'."
            )
        if estimator == "scores" and not fits:
            raise ValueError(
                f"scores take up to {scores.MAX_CLOCKS:,} clocks, and this system has {count:,}. "
                "Use estimator='differences'."
            )
        unscored = np.flatnonzero(needed & (information == 0))
        if estimator == "scores" and unscored.size:
            clock = int(unscored[0])
            owner = f" of {clock_name(clock)}" if clock_name else ""
            raise ValueError(
                f"the clock {engine.clocks.distributions[clock]!r}{owner} has no score, because "
                "the values that it can take move with its rate, or its density is unknown. "
                "Use estimator='differences', or estimator='auto' to mix the two."
            )
        # Queues alone answer a step smoothly, and forget slowly: differences suit them.
        queues = bool(engine.queues and engine.queues.unbounded.all() and len(engine.clocks) <= 8)
        suits = (information > 0) & (information <= _SHARPEST) & fits & (not queues)
        scored = needed & ((suits & (estimator == "auto") & (not gates)) | (estimator == "scores"))
        return cls(
            engine, options, gates, np.flatnonzero(scored), np.flatnonzero(needed & ~scored), step
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The estimators that serve where gated ticks do not."""
        used = {"scores": self.scored, "differences": self.differenced}
        return tuple(name for name, clocks in used.items() if clocks.size) or ("differences",)

    def groups(self, entries: Host) -> int:
        """The fewest groups that any of the error bars come from."""
        wanted = self.options.wanted(self.engine)
        counts = {
            "scores": lambda: scores.group_count(self.engine, wanted, len(entries)),
            "differences": lambda: self.options.groups(self.engine, wanted, self.options.paths),
        }
        return min(counts[name]() for name in self.names)

    @property
    def first_runner(self) -> Runner:
        """The runner for the pilots. If it can, it shares its program with the estimators."""
        scoring = self.scored.size and not self.options.quantiles and self._scoring.folds_by_block
        return self._scoring if scoring else self.options.runner(self.engine)

    def run(self, batch: Batch, target: Target, along: Array, progress: Progress | None) -> Answer:
        """Run one planned row. ``along`` are further directions among all its numbers."""
        numbers = batch.numbers
        values = None
        if self.options.quantiles:
            values = batch.run()
            batch, convert = quantiles.as_tails(batch, values)
            entries, combine, _ = target
            target = target._replace(combine=lambda moves: combine(convert(moves, entries)))
        elif target.values and not self.scored.size:
            values = batch.run()
        gate = self.gates and gated.is_affordable(numbers.rates[0], batch.plan)

        def attempt(plan: Plan) -> tuple[Any, Array]:
            slopes, seen = self._estimate(
                dataclasses.replace(batch, plan=plan), target, along, gate, progress
            )
            verdict = xp.maximum(slopes.starts.max(), 0 if seen is None else seen.starts)
            return (tree_map(lambda a: a[None], slopes), seen), xp.reshape(verdict, 1)

        slopes, seen = until_starts_agree(batch.plan, numbers.warmup is not None, attempt)
        values = seen if values is None else values
        valid = (batch.plan.status if values is None else values.status)[0] < int(Status.INVALID)
        mean, stderr = (checks.guarded(part[0], valid) for part in slopes[:2])
        return Answer(Slopes(mean, stderr, slopes.starts[0]), batch.plan, values, xp.asarray(gate))

    @property
    def _scoring(self) -> Runner:
        wanted = scores.wanted_for(self.engine, self.options.wanted(self.engine))
        return self.options.runner(self.engine, wanted, rows=16)

    def _estimate(
        self,
        batch: Batch,
        target: Target,
        others: Array,
        gate: Array | bool,
        progress: Progress | None,
    ) -> tuple[Slopes, Estimates | None]:
        """The slopes in their order, and the metrics if the scores' paths give them."""
        engine = self.engine
        parts = []
        values = None
        if self.scored.size:
            scoring = dataclasses.replace(batch, runner=self._scoring)
            slopes, values = scores.estimate(engine, scoring, target, progress)
            rows = np.searchsorted(np.flatnonzero(scores.information(engine)), self.scored)
            parts.append(tree_map(lambda a: a[rows], slopes))

        def steps(positions: Host, others: Array) -> Slopes:
            coupled = engine.coupled()
            plain = dataclasses.replace(self.options, controls=False)
            runner = plain.runner(coupled, rows=len(differences.OFFSETS))
            runs = dataclasses.replace(batch, engine=coupled, options=plain, runner=runner)
            return differences.estimate(
                coupled, runs, target, positions, others, self.step, progress
            )

        def ticks() -> Slopes:
            return tree_map(lambda a: a[self.differenced], gated.estimate(batch, target, progress))

        if self.gates and self.differenced.size:
            parts.append(cond(gate, ticks, lambda: steps(self.differenced, others[:0])))
        positions = self.differenced[: 0 if self.gates else None]
        if positions.size or len(others):
            parts.append(steps(positions, others))
        known = len(self.scored) + len(self.differenced)
        index = np.full(len(engine.clocks), known + len(others))
        index[np.append(self.scored, self.differenced)] = np.arange(known)
        index = np.append(index, known + np.arange(len(others)))

        if not parts:  # no number that was asked for can affect the target
            none = xp.zeros((1, 1))
            parts.append(Slopes(none, none, none.astype(int)))

        def in_order(*rows: Array) -> Array:
            return xp.concatenate([*rows, xp.zeros_like(rows[0][:1])])[index]

        return tree_map(in_order, *parts), values
