"""Estimators of the derivatives of simulated metrics by the rates."""
