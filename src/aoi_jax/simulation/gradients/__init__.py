"""Estimators of the derivatives of simulated metrics, one to a file.

``choice`` picks among them. ``named`` and ``jax_rule`` make that a task of a job.
"""
