"""The version age."""

from aoi_jax._jax.tracing import Array
from aoi_jax.engines.totals import VERSIONS, Wanted
from aoi_jax.simulation.metrics.base import Metric, Terms, one_total
from aoi_jax.systems.system import System


class VersionAge(Metric):
    """How many updates of its source a place is behind, averaged over time."""

    name = "version_age"
    heading = "version age"
    dimension = 0
    option = "versions"

    def require_meaning(self, system: System) -> None:
        system.require_versions()

    def added_to(self, wanted: Wanted) -> Wanted:
        return wanted._replace(tallies=(*wanted.tallies, VERSIONS))

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        return one_total(flows, wanted.row(VERSIONS))
