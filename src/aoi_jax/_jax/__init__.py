"""All that exists only because of JAX or XLA: float64, derivative rules, devices, random bits.

The folders above use ``tracing`` to write code once for NumPy and for a trace, ``in_float64`` at
each entry point, and ``memory`` for the state of an event loop.
"""
