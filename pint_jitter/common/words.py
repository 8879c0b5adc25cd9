"""Parts of messages."""

from collections.abc import Iterable

_MOST_NAMED = 5  # in one sentence; a par file can have a hundred JUMPs


def first_few(names: Iterable[str]) -> str:
    """With commas between them, and a count of the rest."""
    every = list(names)
    more = len(every) - _MOST_NAMED
    return ", ".join(every[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
