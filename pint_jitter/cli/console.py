"""Standard error, progress and exit status, for both commands."""

import errno
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from pint_jitter.common.errors import FileError, JitterError, unforeseen
from pint_jitter.pipeline.listener import Listener


class UsageError(JitterError):
    """The command line itself is wrong, so no work has started."""


@contextmanager
def usage_errors(prefix: str = "") -> Iterator[None]:
    """Inside the block, any error that is not about a file is one of the command line."""
    try:
        yield
    except JitterError as error:
        raise error if isinstance(error, FileError) else UsageError(f"{prefix}{error}") from None


def _one_line(message: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)


class Console(Listener):
    """Prints each kind of warning once, and at the end how many more archives it concerned."""

    def __init__(self, program: str, *, quiet: bool = False, verbose: bool = False) -> None:
        super().__init__()
        self.program, self.quiet, self.verbose = program, quiet, verbose
        self._bar: Any = None
        self._names: dict[str, set[str]] = {}
        self._activity = ""
        self.problems: list[str] = []

    def __enter__(self) -> "Console":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.end()
        for message, names in self._names.items() if kind is None else ():
            if (more := len(names) - 1) > 0:
                self.say("warning", f"{more} more archive{'s' * (more > 1)}: {message}")

    def begin(self, activity: str, count: int, things: str = "archives") -> None:
        self.end()
        self._activity = activity
        if sys.stderr.isatty() and not self.quiet:
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # Its thread would not survive the fork of a worker.
            self._bar = tqdm(desc=activity, total=count, unit=f" {things}", delay=1, leave=False)

    def advance(self, name: str) -> None:
        if self.verbose:
            self.say(self._activity.lower(), name)
        if self._bar is not None:
            self._bar.update()

    def end(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def clear(self) -> None:
        """Take the bar off the line that is about to be written."""
        if self._bar is not None:
            self._bar.clear()

    def note(self, name: str, message: str) -> None:
        self._names.setdefault(message, set()).add(name)
        super().note(name, message)

    def say(self, level: str, message: str) -> None:
        if level in ("warning", "error"):
            self.problems.append(_one_line(message))
        if not (self.quiet and level == "note"):
            self.clear()
            print(f"{self.program}: {level}: {_one_line(message)}", file=sys.stderr)


def _terminate(number: int, _: object) -> NoReturn:
    raise SystemExit(128 + number)


def _drop_output() -> None:
    """Python flushes standard output again as it exits, which must not fail a second time."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _stand_in_for_closed_streams() -> None:
    """Output then fails once there is any, and messages go nowhere."""
    if sys.stdout is None:
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    if sys.stderr is None:
        sys.stderr = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")


def run_command(program: str, command: Callable[[], int], *, threads: bool = False) -> int:
    """The exit status: 0, 1 if anything failed, or 2 for a usage error. Never a traceback."""
    if not threads:  # Our work is divided by archive, so more would only cost time to start.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _stand_in_for_closed_streams()
    endings = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, _terminate) for number in endings}
    try:
        try:
            return command()
        finally:
            sys.stdout.flush()
    except JitterError as error:
        Console(program).say("error", str(error))
        return 2 if isinstance(error, UsageError) else 1
    except BrokenPipeError:
        _drop_output()
        return 141
    except OSError as error:
        if not error.filename:
            _drop_output()
        name = error.filename or "standard output"
        cause = "is closed" if error.errno == errno.EBADF else error.strerror or str(error)
        Console(program).say("error", str(FileError(name, cause)))
        return 1
    except Exception as error:
        Console(program).say("error", unforeseen(error))
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
