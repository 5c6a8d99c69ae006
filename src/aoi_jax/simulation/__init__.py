"""One run, from its options to its checked estimates; and the questions that take only one.

Start at ``job.py``. The folders above use ``Options``, ``prepare``, ``Task`` and the results.
"""

from aoi_jax import _aliases

__getattr__ = _aliases.public_name
