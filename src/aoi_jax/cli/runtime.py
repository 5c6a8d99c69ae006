"""What every command does around its work: the cache, errors, warnings, Ctrl-C and progress."""

import atexit
import os
import re
import sys
import warnings
from contextlib import AbstractContextManager
from typing import Any

import click

from aoi_jax import cache, waiting

_WARNINGS = "aoi_jax.warnings"


class BadInput(click.ClickException):
    """An error of the user's, which needs no traceback."""

    exit_code = 2


class Command(click.Command):
    """A command with the project's handling of errors, warnings and Ctrl-C."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a flag that is given twice, of which click would keep only the last."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option in given:
            if (
                isinstance(option, click.Option)
                and given.count(option) > 1
                and not (option.multiple or option.is_flag)
            ):
                listed = ", with its values parted by commas" * (
                    option.type.name in ("numbers", "names")
                )
                raise click.UsageError(
                    f"{option.opts[0]} is given more than once. Give it once{listed}.", ctx
                )
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        ctx.meta[_WARNINGS] = []

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if cache.heal(str(message)) or self._with_flags(str(message)) in ctx.meta[_WARNINGS]:
                return
            ctx.meta[_WARNINGS].append(self._with_flags(str(message)))
            click.echo(f"Warning: {ctx.meta[_WARNINGS][-1]}", err=True)

        try:
            with warnings.catch_warnings():
                warnings.showwarning = show
                warnings.simplefilter("always", UserWarning)
                cache.enable_cache()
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
            if sys.stderr is sys.__stderr__:  # XLA aborts if it is torn down while it compiles
                sys.stdout.flush()
                atexit.register(os._exit, 130)
            ctx.exit(130)

    def _with_flags(self, message: str) -> str:
        """Rewrite advice such as method='simulate' or simulate(line) for the command line."""
        for name in {option.name for option in self.params}:
            message = re.sub(
                rf"\b{name}='([^']+)'", rf"--{str(name).replace('_', '-')} \1", message
            )
        message = re.sub(
            r"unit=\{(.*?)\}",
            lambda m: "--unit " + re.sub("[' ]", "", m[1]).replace(":", "="),
            message,
        )
        message = re.sub(r"([Pp]ass) (offset|unit|overwrite)\b(=True)?", r"\1 --\2", message)
        return message.replace("simulate(line)", "aoi-jax simulate")


def warnings_so_far() -> list[str]:
    """The warnings that the running command has shown."""
    return list(click.get_current_context().meta[_WARNINGS])


def progress_bar(label: str, steps: bool = True) -> AbstractContextManager[waiting.Progress | None]:
    """A progress callback, whose bar appears on a terminal once the run proves long."""
    return waiting.shown(None, label, steps)
