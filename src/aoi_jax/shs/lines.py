"""``solve_line``: the exact age at every node of a line, by the model that suits it."""

import dataclasses

import jax

from aoi_jax._jax.tracing import Array, is_single, xp
from aoi_jax.shs.builders import fake_updates, occupancy
from aoi_jax.shs.solver import solve
from aoi_jax.systems.line import Line, checked, is_preemptive_line
from aoi_jax.tables import Table, Tabular


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LineSolution(Tabular):
    """The result of ``solve_line``.

    Attributes:
        age: (nodes,): the mean age at each node's output.
        age_variance: (nodes,): its variance.
        converged: Whether every solve converged. It can be false only under a trace.
        model: ``fake_updates`` or ``occupancy``.

    >>> solve_line(Line(1.0, [1.0, 0.5])).model
    'fake_updates'
    """

    age: Array
    age_variance: Array
    converged: Array
    model: str = dataclasses.field(metadata={"static": True})

    def to_table(self) -> Table | None:
        if not is_single(self.age, 1):
            return None
        table = Table.labelled({"node": node + 1} for node in range(len(self.age)))
        table.add("age", "age", self.age, ".10g")
        return table.add("age_variance", "age variance", self.age_variance, ".10g")

    __str__ = object.__str__  # as in version 0.1.0


def solve_line(line: Line) -> LineSolution:
    """Solve a memoryless line of preempt, block and replace nodes, with loss.

    Args:
        line: The line.

    Raises:
        ValueError: For a line that ``occupancy`` refuses.

    >>> solve_line(Line(1.0, [1.0, 0.5], discipline="block")).age.round(4)
    array([2.5   , 5.8333])
    """
    line = checked(line)
    if is_preemptive_line(line):
        solution = solve(fake_updates(line), moments=2)
        mean, square = xp.concatenate([solution.moments[:, 2:], solution.moments[:, :1]], axis=1)
        return LineSolution(mean, square - mean**2, solution.converged, "fake_updates")
    # Nothing flows upstream, so each node is the monitor of a shorter line. The longest goes first,
    # because it is the one that may be refused.
    solved = [solve(occupancy(line, node=node), moments=2) for node in range(line.nodes)[::-1]][
        ::-1
    ]
    return LineSolution(
        xp.stack([solution.age for solution in solved]),
        xp.stack([solution.age_variance for solution in solved]),
        xp.all(xp.stack([solution.converged for solution in solved])),
        "occupancy",
    )
