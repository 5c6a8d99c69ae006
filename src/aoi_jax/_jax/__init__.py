"""Support for JAX: float64, custom derivatives, devices and random streams."""
