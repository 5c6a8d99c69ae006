"""The module paths of earlier releases, which their pickles and some programs name.

An import of an old path gives a stand-in module, which looks each name up where it lives today.
"""

import functools
import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

# An entry holds for a module, and for all modules below it that have no entry of their own.
MOVED = {
    "allocation": "design.optimize.allocate",
    "disciplines": "systems.disciplines",
    "distributions": "systems.distributions",
    "files.frames": "logs.formats.frames",
    "gradients": "simulation.gradients",
    "line": "systems.line",
    "model": "systems",
    "model.channel": "systems.channels.channel",
    "model.checks": "checks",
    "model.estimate": "estimate",
    "model.slot": "systems.channels.slot",
    "model.status": "status",
    "model.tables": "tables",
    "models.channels": "systems.published.channels",
    "models.queues": "systems.published.queues",
    "models.sources": "systems.published.sources",
    "optimize": "design.optimize",
    "paths": "simulation.paths",
    "questions": "design",
    "questions.simulate": "simulation.steady",
    "shs.table": "shs.transitions",
    "slopes": "simulation.gradients.sensitivity",
    "slotted.channel": "systems.channels.channel",
    "slotted.optimum": "design.optimum",
    "slotted.policies": "systems.channels.policies",
    "slotted.run": "simulation.schedule",
    "slotted.scheduled": "systems.channels.scheduled",
    "slotted.theory": "exact.channels",
    "slotted.training": "design.training",
    "sweeps": "design.sweeps",
}
# Names that did not move with their old module: today's module, and today's name.
_RENAMED = {
    ("shs.table", "Table"): ("shs.transitions", "Transitions"),
    ("slotted.channel", "State"): ("systems.channels.slot", "State"),
    ("slotted.channel", "step"): ("systems.channels.slot", "step"),
}


def public_name(name: str) -> Any:
    """``__getattr__`` for a module of 0.1.0 that has become a package."""
    package = sys.modules["aoi_jax"]
    if name in package.__all__:
        return getattr(package, name)
    raise AttributeError(name)


def _today(old: str) -> str | None:
    """The path that took the place of an old one. Both are without ``aoi_jax.``."""
    parts = old.split(".")
    for length in range(len(parts), 0, -1):
        if (stem := ".".join(parts[:length])) in MOVED:
            return ".".join([MOVED[stem], *parts[length:]])
    return None


def _look_up(old: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    path, name = _RENAMED.get((old, name), (_today(old), name))
    module = importlib.import_module(f"aoi_jax.{path}")
    return getattr(module, name) if hasattr(module, name) else public_name(name)


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old path with a stand-in."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "aoi_jax" or _today(old) is None:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("aoi_jax.")
        importlib.import_module(f"aoi_jax.{_today(old)}")  # so that a path that never was fails
        vars(module)["__getattr__"] = functools.partial(_look_up, old)


# It comes first, or an emptied folder of an old checkout would pass for a namespace package.
sys.meta_path.insert(0, _Finder())
