"""The parts of the benchmark. Each yields (what was measured, the figure) as it goes."""
