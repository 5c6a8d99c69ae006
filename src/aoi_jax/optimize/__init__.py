"""The parts of ``allocate``: the feasible rates, and the objective."""
