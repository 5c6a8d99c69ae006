"""What users describe: lines, networks, protocols and channels, with their clocks and disciplines.

The folders above see any system through ``system.System``, and a network's graph through
``Wiring``.
"""
