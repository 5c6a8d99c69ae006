"""Figures of results, on matplotlib. Each function draws on the axes it gets, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("plots need matplotlib. Install aoi-jax with its 'plot' extra.") from error

from aoi_jax.plots.choices import policy
from aoi_jax.plots.graphs import network, protocol
from aoi_jax.plots.over_time import tail, transient
from aoi_jax.plots.paths import running_average, sawtooth
from aoi_jax.plots.runs import age_by_node, age_distribution, sensitivity
from aoi_jax.plots.schedules import decisions, learning, policies
from aoi_jax.plots.style import COLOURS
from aoi_jax.plots.sweeps import sweep

__all__ = [
    "COLOURS",
    "age_by_node",
    "age_distribution",
    "decisions",
    "learning",
    "network",
    "policies",
    "policy",
    "protocol",
    "running_average",
    "sawtooth",
    "sensitivity",
    "sweep",
    "tail",
    "transient",
]
