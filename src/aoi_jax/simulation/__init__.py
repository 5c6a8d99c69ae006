"""Simulation: one engine for each kind of system, and the statistics that they all share."""

from aoi_jax import _aliases

__getattr__ = _aliases.public_name
