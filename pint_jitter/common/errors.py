"""The errors and the warning that users are meant to see."""

from collections.abc import Iterator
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


def unreadable(name: object, error: OSError) -> FileError:
    """Explain why the system would not let us read a file."""
    if isinstance(error, FileNotFoundError):
        return FileError(name, "no such file; check the name and the working folder")
    if isinstance(error, IsADirectoryError):
        return FileError(name, "is a folder; name the files inside it")
    return FileError(name, f"cannot be read ({error.strerror or error}); check its permissions")
