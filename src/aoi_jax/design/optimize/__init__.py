"""``tune`` and ``allocate``: a region of allowed numbers, an objective, and the descent."""
