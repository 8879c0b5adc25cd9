"""How a run tells its caller what is happening."""

import warnings

from pint_jitter.common.errors import FileError, JitterWarning


class Listener:
    """Turns notes and failures into warnings. The command line has a listener of its own."""

    def __init__(self) -> None:
        self.failures: list[FileError] = []
        self._seen: set[str] = set()

    def begin(self, activity: str, count: int, things: str = "archives") -> None:
        """A pass over so many things starts."""

    def advance(self, name: str) -> None:
        """One more archive is done."""

    def note(self, name: str, message: str) -> None:
        """Warn about an archive or, with an empty name, about the run."""
        if message not in self._seen:
            self._seen.add(message)
            self.say("warning", f"{name}: {message}" if name else message)

    def fail(self, error: FileError) -> None:
        # Training may pass over an archive more than once.
        if str(error) not in self._seen:
            self._seen.add(str(error))
            self.failures.append(error)
            self.say("error", str(error))

    def say(self, level: str, message: str) -> None:
        """`level` is error, warning or note. Notes repeat what the results hold."""
        if level != "note":
            warnings.warn(message, JitterWarning, stacklevel=2)


class Collector(Listener):
    """Says nothing, and keeps the `warnings` for its caller."""

    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []

    def say(self, level: str, message: str) -> None:
        self.warnings += [message] * (level == "warning")
