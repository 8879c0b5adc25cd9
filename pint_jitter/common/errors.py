"""The errors and the warning that users are meant to see."""

import traceback
from collections.abc import Container, Iterator
from contextlib import contextmanager


class JitterError(Exception):
    """Bad input. The message is one line that gives the cause and, where there is one, a remedy."""


class FileError(JitterError):
    """A file that cannot be used. The message begins with its name."""

    def __init__(self, name: object, cause: str) -> None:
        super().__init__(str(name), cause)
        self.name = str(name)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}"


class JitterWarning(UserWarning):
    """The work went on, but its result needs a second look."""


@contextmanager
def naming_file(name: object) -> Iterator[None]:
    """Any JitterError inside the block comes out with the name of the file that caused it."""
    try:
        yield
    except JitterError as error:
        raise error if isinstance(error, FileError) else FileError(name, str(error)) from None


def described(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:300]


def last_frame(error: BaseException, packages: Container[str]) -> str:
    """The module and line at which an error left these packages, or arose in one."""
    # A missing attribute or key is the mistake of whoever asked for it.
    places = [
        (str(frame.f_globals.get("__name__")), line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_code.co_name.startswith("__get")
    ]
    inside = [f"{name}, line {line}" for name, line in places if name.split(".")[0] in packages]
    return inside[-1] if inside else ""


def unforeseen(error: Exception) -> str:
    """The cause of an error that no check raised. Unless it is the machine's, it is ours."""
    if isinstance(error, MemoryError):
        return "out of memory; scrunch the archives, or use fewer workers"
    if isinstance(error, OSError):
        return f"the system refused a file ({described(error)})"
    place = last_frame(error, ["pint_jitter"])
    return f"pint-jitter met a fault of its own; please report it ({described(error)}, in {place})"


def unreadable(name: object, error: OSError) -> FileError:
    """Explain why the system would not let us read a file."""
    if isinstance(error, FileNotFoundError):
        return FileError(name, "no such file; check the name and the working folder")
    if isinstance(error, IsADirectoryError):
        return FileError(name, "is a folder; name the files inside it")
    return FileError(name, f"cannot be read ({error.strerror or error}); check its permissions")
