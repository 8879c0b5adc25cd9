"""Lists of archives, as pat's -M reads them."""

import os
import re
import sys

from pint_jitter.common.errors import FileError
from pint_jitter.common.textfile import content_lines, expand_home, read_stream, read_text

_MOST_SPACES = 20  # in one name


def _name_in(line: str) -> str:
    """pat takes the first word, up to any #. A longer name wins if there is such a file."""
    word = re.split(r"[\s#]", line, maxsplit=1)[0]
    if quoted := re.match(r"""(["'])(.+?)\1""", line):
        return quoted[2]
    ends = [found.start() for found in re.finditer(r"[\s#,;]", line)][:_MOST_SPACES]
    names = (line[:end] for end in (len(line), *reversed(ends)) if ends)
    return next((name for name in names if os.path.isfile(expand_home(name))), word)  # noqa: PTH113


def read_names(path: str) -> list[str]:
    """The name that begins each line of a file or, for -, of standard input."""
    if path != "-":
        text = read_text(expand_home(path))
    elif sys.stdin is None:
        raise FileError("standard input", "is closed, so it lists no archives")
    else:
        text = read_stream(sys.stdin.buffer, "standard input")
    return [_name_in(line) for _, line in content_lines(text)]
