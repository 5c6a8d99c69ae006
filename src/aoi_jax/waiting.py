"""Nobody waits in the dark: a long call says so beforehand, and shows its progress."""

import contextlib
import contextvars
import dataclasses
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

Progress: TypeAlias = Callable[[float], None]
"""Called now and then with the fraction of the work that is done."""
Shown: TypeAlias = Progress | bool | None
"""What a user gives for that: a function, False for silence, or None for a bar on a screen."""

LONG_SECONDS = 20  # a call that will take longer is announced
_TRIAL_SECONDS = 0.5  # for which a speed is measured
_TRIALS = 3  # of which the quickest counts, since any may include compiling
_QUIET_SECONDS = 2.0  # a shorter call shows no bar


class Pace:
    """Forecasts some work from its first seconds, and says on standard error if it will be long."""

    def __init__(self, reason: Callable[[], str], times: float = 1) -> None:
        """The work will be done so many ``times``."""
        self._reason = reason
        self._times = times
        self._call = _CALL.get()
        self._last = (0.0, 0.0)
        self._speeds: list[float] = []

    def __call__(self, done: float) -> None:
        """Take the fraction that is done."""
        now = time.perf_counter()
        then, before = self._last
        if not before or done < before:
            self._last = (now, done)
        elif now - then > _TRIAL_SECONDS and done > before:
            self._speeds.append((done - before) / (now - then))
            self._last = (now, done)
            seconds = (self._times - done) / max(self._speeds[-_TRIALS:])
            call = self._call
            if len(self._speeds) >= _TRIALS and seconds > LONG_SECONDS and call and call.may_speak:
                call.may_speak = False
                message = f"aoi-jax: this will take about {_in_words(seconds)}: {self._reason()}"
                print(message, file=sys.stderr, flush=True)


@dataclasses.dataclass
class _Call:
    """The outermost public call that is running."""

    may_speak: bool
    pace: Pace | None = None


_CALL: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


def expect(reason: Callable[[], str]) -> None:
    """From now on the running call's progress is steady. ``reason`` tells why it may be slow."""
    if (call := _CALL.get()) and call.pace is None:
        call.pace = Pace(reason)


@contextlib.contextmanager
def shown(progress: Shown, label: str, steps: bool = True) -> Iterator[Progress | None]:
    """The function that a call reports to. Work that has no ``steps`` gets a bar that pulses."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress must be a function or False, not {progress!r}.")
    own = progress if callable(progress) else None
    if _CALL.get():
        yield own
        return
    call = _Call(may_speak=progress is not False)
    on_screen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    bar = _Bar(label, steps) if on_screen and progress in (None, True) else None

    def report(done: float) -> None:
        listeners: list[Progress | None] = [own, call.pace, bar]
        for listener in filter(None, listeners):
            listener(done)

    token = _CALL.set(call)
    try:
        yield report
    finally:
        _CALL.reset(token)
        if bar:
            bar.close()


class _Bar:
    """It appears once a call proves long."""

    def __init__(self, label: str, steps: bool) -> None:
        self._label = label
        self._steps = steps
        self._done = 0.0
        self._bar: Any = None
        self._timer = threading.Timer(_QUIET_SECONDS, self._open)
        self._timer.start()

    def _open(self) -> None:
        from rich import console, progress

        # A notebook obeys a terminal's codes for one line, and needs no widgets for them.
        screen = console.Console(stderr=True, force_terminal=True, force_jupyter=False)
        bar = progress.Progress(console=screen, transient=True, redirect_stdout=False)
        bar.add_task(self._label, total=1 if self._steps else None)
        bar.start()
        self._bar = bar

    def __call__(self, done: float) -> None:
        self._done = max(done, self._done)
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def close(self) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._bar:
            self._bar.stop()


def _in_words(seconds: float) -> str:
    units = ((86400, "days"), (3600, "hours"), (60, "minutes"), (0, "seconds"))
    size, unit = next(pair for pair in units if seconds >= 2 * pair[0])
    return f"{float(f'{seconds / max(size, 1):.1g}'):g} {unit}"
