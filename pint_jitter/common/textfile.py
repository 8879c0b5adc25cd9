"""Read the text files that users write, however their editor saved them."""

import json
import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from pint_jitter.common.errors import FileError, JitterError, unreadable

MAX_TEXT_BYTES = 2**28
_PIECE_BYTES = 2**20
_BINARY = "is a binary file, where a text file was expected"

_INVISIBLE = {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " "}


def read_text(path: str | os.PathLike[str], *, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text, as `read_stream` gives it."""
    try:
        with Path(path).open("rb") as file:
            return read_stream(file, path, limit=limit)
    except OSError as error:
        raise unreadable(path, error) from None


def read_stream(file: BinaryIO, name: object, *, limit: int = MAX_TEXT_BYTES) -> str:
    """A file that is binary, or is known to be too large, is refused before it is read."""
    size = 0
    with suppress(OSError):
        size = os.fstat(file.fileno()).st_size
    data = bytearray(file.read(_PIECE_BYTES))
    if bytes(8) in data:
        raise FileError(name, _BINARY)
    while max(size, len(data)) <= limit and (more := file.read(_PIECE_BYTES)):
        data += more
    if max(size, len(data)) > limit:
        raise FileError(name, f"is over the limit of {limit // 2**20} MB for this kind of text")
    return _decode(data, name)


def _decode(data: bytearray, name: object) -> str:
    """Text with plain newlines and no byte-order mark, from the bytes of the file `name`.

    Bytes that are not UTF-8 survive as surrogates, so that they still name the same file.
    """
    try:
        text = data.decode(json.detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise FileError(name, f"is not valid {error.encoding} text; save it as UTF-8") from None
    if "\0" in text:
        raise FileError(name, _BINARY)
    return re.sub(r"\r+\n|\r", "\n", text).translate(_INVISIBLE)


def content_lines(text: str) -> list[tuple[int, str]]:
    """Numbered, trimmed lines without blanks or comments. A comment's # starts a word."""
    lines = (re.split(r"(?:^|\s)#", line, maxsplit=1)[0].strip() for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    """The entries of a list of jobs or settings."""
    return [line for _, line in content_lines(read_text(path))]


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise JitterError("is not valid TOML: its brackets are nested too deeply") from None
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = f": {text.splitlines()[int(line[1]) - 1 :][:1]}"[:90] if line else ""
        raise JitterError(f"is not valid TOML: {error}{shown}") from None


def expand_home(name: str) -> str:
    """A leading ~ that no shell has seen, unless a file really has that name."""
    if not name.startswith("~") or os.path.lexists(name):
        return name
    return os.path.expanduser(name)  # noqa: PTH111  (pathlib would also tidy the rest)
