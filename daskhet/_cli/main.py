"""The command's entry: it runs a subcommand, and turns errors and warnings into single lines."""

import gc
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from daskhet._cli.commands import convert, fit, lasso, predict, scan, simulate
from daskhet._errors import ClusterError
from daskhet._version import __version__

_OBJECTS_PER_COLLECTION = 100_000


@click.group(
    commands=[fit, predict, convert, simulate, scan, lasso], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, message="daskhet %(version)s")
def command() -> None:
    """Regression in which the mean and the variance each have a formula.

    Results go to standard output; progress, warnings and errors go to standard error.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _unwinding_on_termination():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            # Windows would expand a glob into many arguments, and the * of a formula too.
            return command.main(arguments, "daskhet", standalone_mode=False, windows_expand_args=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.UsageError as error:
        _say("error", f"{error.format_message()} See '{error.ctx.command_path if error.ctx else 'daskhet'} --help'.")
        return error.exit_code
    except click.Abort as error:
        if isinstance(error.__cause__, EOFError):
            raise error.__cause__ from None
        _say("error", "Interrupted.")
        return 128 + signal.SIGINT
    except (ValueError, OSError, ImportError, ClusterError) as error:
        _say("error", error)
    except MemoryError as error:
        _say("error", f"Out of memory. {error} Use fewer terms, or pass --cache 0.")
    return 1


def run() -> NoReturn:
    """The command as a process of its own."""
    # Imports make very many objects that never die. Looking through them for cycles is a tenth of a small fit's time.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    status = main()
    gc.freeze()
    sys.exit(status)


def _say(kind: str, message: object) -> None:
    # Messages quote cells and names, which must not break the line or steer the terminal.
    line = " ".join(str(message).splitlines())
    click.echo(f"daskhet: {kind}: " + "".join(c if c.isprintable() else repr(c)[1:-1] for c in line), err=True)


@contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """A batch system ends a job with SIGTERM. Leaving by an exception removes the temporary files."""

    def leave(number: int, _: Any) -> None:
        raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    # A signal that is ignored, as under nohup, stays ignored.
    caught = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in caught:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
