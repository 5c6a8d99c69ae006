"""``Comparison``: the result of ``compare``."""

import dataclasses

import numpy as np

from aoi_jax._jax.tracing import Array, tree_map
from aoi_jax.estimate import Estimate, student_quantile
from aoi_jax.simulation.metrics.results import WithMetrics
from aoi_jax.tables import Table


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Comparison(WithMetrics):
    """Each metric of ``b`` less that of ``a``. It prints with a verdict.

    A metric has the shape that ``simulate`` gives it, or none if one node was compared.

    Attributes:
        age: The difference of the mean ages; likewise each of the other metrics of a
            ``Simulation``.
        cost: For two slotted channels, the difference of their costs.
        labels: The node, or the place and source, of each entry of a flattened metric.
        judged: The indices of those that the verdict is about: the monitor's.
        thresholds: The thresholds.
        quantiles: The levels.
        paths: The number of paths of each system.
        further: The differences of any other metrics by name. Each is an attribute too.

    >>> from aoi_jax import Line, compare
    >>> compare(Line(1.0, [1.0]), Line(1.0, [2.0])).better
    'b'
    """

    age: Estimate
    peak_age: Estimate
    throughput: Estimate
    delay: Estimate
    age_variance: Estimate | None = None
    version_age: Estimate | None = None
    penalty: Estimate | None = None
    violation: Estimate | None = None
    quantile: Estimate | None = None
    cost: Estimate | None = None
    labels: list[dict[str, object]]
    judged: list[int]
    thresholds: Array
    quantiles: tuple[float, ...]
    paths: int
    further: dict[str, Estimate] | None = dataclasses.field(default=None, repr=False)

    @property
    def _decisive(self) -> tuple[str, Estimate]:
        if self.cost is not None:
            return "cost", tree_map(np.atleast_1d, self.cost)
        name, found = ("age", self.age) if self.penalty is None else ("penalty", self.penalty)
        judged = self._flat(found)[self.judged]
        return name, judged[np.isfinite(judged.mean)]

    def _signs(self) -> set[float]:
        found = self._decisive[1]
        reach = student_quantile(1 - 0.05 / max(len(found.mean), 1), found.dof) * found.stderr
        return set(np.sign(found.mean)[np.abs(found.mean) > reach].tolist())

    @property
    def better(self) -> str | None:
        """``"a"`` or ``"b"``: which has the lower age, penalty or cost at the monitor, with 95%
        confidence. It is None if the run cannot tell, or if the sources disagree.
        """
        signs = self._signs()
        return None if len(signs) != 1 else "b" if -1 in signs else "a"

    @property
    def verdict(self) -> str:
        """``better``, in words."""
        name, found = self._decisive
        change = f"b less a is {found[0]}" if len(found.mean) == 1 else "see each source below"
        if self.better:
            return f"{self.better} has the lower {name}, with 95% confidence: {change}."
        if self._signs():
            return f"b has the lower {name} for some sources, and a for others."
        return f"no clear difference in {name}: {change}. More paths would show a smaller one."

    def _flat(self, found: Estimate) -> Estimate:
        axes = np.ndim(self.age.mean)
        return tree_map(lambda a: np.reshape(a, (-1, *np.shape(a)[axes:])), found)

    def to_table(self) -> Table:
        rows = np.flatnonzero(np.isfinite(self._flat(self.age).mean))
        caption = (
            f"b less a ± standard error; {self.paths:,} paths of each, on common random numbers"
        )
        table = Table.labelled((self.labels[row] for row in rows), caption, self.verdict)
        return self.with_columns(table, lambda found: self._flat(found)[rows])
