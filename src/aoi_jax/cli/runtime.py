"""What every command does around its work: the cache, errors, warnings, Ctrl-C and progress."""

import contextlib
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

_QUIET_SECONDS = 1.0  # a shorter run shows no progress bar
_WARNINGS = "aoi_jax.warnings"


class BadInput(click.ClickException):
    """An error of the user's, which needs no traceback."""

    exit_code = 2


class Command(click.Command):
    """A command with the project's handling of errors, warnings and Ctrl-C."""

    def invoke(self, ctx: click.Context) -> Any:
        ctx.meta[_WARNINGS] = []

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            ctx.meta[_WARNINGS].append(self._with_flags(str(message)))
            click.echo(f"Warning: {ctx.meta[_WARNINGS][-1]}", err=True)

        try:
            with warnings.catch_warnings():
                from aoi_jax.model.checks import AccuracyWarning

                warnings.showwarning = show
                warnings.simplefilter("always", AccuracyWarning)
                warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
                _use_cache()
                return super().invoke(ctx)
        except ValueError as error:
            raise BadInput(self._with_flags(str(error))) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise BadInput(f"{error.filename}: {error.strerror}. Check the path.") from None
        except KeyboardInterrupt:
            again = " Run the same command to resume." if self.name == "sweep" else ""
            click.echo(f"\nStopped.{again}", err=True)
            ctx.exit(130)

    def _with_flags(self, message: str) -> str:
        """Rewrite advice such as method='simulate' or simulate(line) for the command line."""
        for name in {option.name for option in self.params}:
            message = re.sub(rf"\b{name}='(\w+)'", rf"--{str(name).replace('_', '-')} \1", message)
        return message.replace("simulate(line)", "aoi-jax simulate")


def warnings_so_far() -> list[str]:
    """The warnings that the running command has shown."""
    return list(click.get_current_context().meta[_WARNINGS])


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None] | None]:
    """A progress callback, whose bar appears on a terminal once the run proves long."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, started = bar.add_task(label, total=1), time.monotonic()

    def show(done: float) -> None:
        bar.update(task, completed=done)
        if time.monotonic() - started > _QUIET_SECONDS:
            bar.start()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def cache_folder() -> Path:
    """The user's own folder for compiled code."""
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (chosen if chosen.is_absolute() else Path.home() / usual) / "aoi-jax"


def _use_cache() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = cache_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except (OSError, RuntimeError):  # no home, or a read-only one: run without a cache
            return
        # The cache holds code that gets run, so nobody else may be able to write to it.
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
