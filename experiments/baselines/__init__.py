"""Other simulators of a line, which share no code with aoi-jax."""
