import collections
import contextlib
import math
import os
import sys

import jax
import pytest
from click.testing import CliRunner
from hypothesis import settings

from aoi_jax._jax.devices import quick_compiling
from aoi_jax.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
# Several test processes may share one GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Most of a test's time is compiling, and the workers already fill the cores.
_FLAGS = quick_compiling("cpu") | {"xla_cpu_parallel_codegen_split_count": 1}
os.environ["XLA_FLAGS"] = " ".join(
    [*os.environ.get("XLA_FLAGS", "").split(), *(f"--{n}={v}".lower() for n, v in _FLAGS.items())]
)


def pytest_addoption(parser):
    parser.addoption("--studies", action="store_true", help="run the long studies, and only them")
    parser.addoption("--cases", type=int, help="run at most so many cases of each study")


def pytest_collection_modifyitems(config, items):
    """Part the long studies from the rest. The first ``quick`` cases of one stay with the rest."""
    seen, chosen, others = collections.Counter(), [], []
    most = config.getoption("cases") or math.inf
    for item in items:
        mark, name = item.get_closest_marker("study"), item.nodeid.partition("[")[0]
        seen[name] += 1
        long = mark is not None and seen[name] > mark.kwargs.get("quick", 0)
        past = long and seen[name] * mark.kwargs.get("counts_as", 1) > most
        (chosen if long == config.getoption("studies") and not past else others).append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = chosen


@pytest.fixture(scope="session", autouse=True)
def _shared_compilations(pytestconfig, tmp_path_factory):
    """Workers, subprocesses and later runs share compiled code. ``--cache-clear`` empties it.

    JAX finds an entry by the program and the compiler, so changed code is compiled anew.
    """
    cache = getattr(pytestconfig, "cache", None)  # absent under -p no:cacheprovider
    folder = str(cache.mkdir("compiled") if cache else tmp_path_factory.mktemp("compiled"))
    for name, value in {
        "jax_compilation_cache_dir": folder,
        "jax_persistent_cache_min_compile_time_secs": 0,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture
def compilations():
    """A context that lists each program that JAX lowers in it."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def command():
    """Runs aoi-jax in this process, and checks its exit status."""

    def run(*arguments, status=0, input=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
