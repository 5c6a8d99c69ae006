"""Measured logs: reading them, their age, and a model fitted to them."""
