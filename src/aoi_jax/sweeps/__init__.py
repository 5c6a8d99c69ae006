"""Many systems in one call, resumable from a file."""

from aoi_jax import _aliases

__getattr__ = _aliases.public_name
