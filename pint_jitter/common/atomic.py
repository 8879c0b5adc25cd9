"""Replace a file in one step, so that a failed write leaves the old one whole."""

import fcntl
import os
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO

from pint_jitter.common.errors import FileError

_ABANDONED_SECONDS = 86400  # for another file's, since a cluster's locks may hold on one node alone


@cache
def _partial_files(folder: Path) -> list[Path]:
    """Listed once, because a cache's folder gets thousands of files."""
    return list(folder.glob(f".*.{'[0-9a-f]' * 8}.partial"))


def _clear_abandoned(partial: Path) -> None:
    """Remove what killed runs left beside a new `partial`. A live one holds a lock on its own."""
    for other in _partial_files(partial.parent):
        with suppress(OSError), other.open("r+b") as file:
            same = other.name.rsplit(".", 2)[0] == partial.name.rsplit(".", 2)[0]
            if same or time.time() - other.stat().st_mtime > _ABANDONED_SECONDS:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                other.unlink()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block has ended without an error."""
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{target.name[:100]}.{os.urandom(4).hex()}.partial"
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A device or a pipe has no old content to keep, and must not be renamed over.
            with Path(path).open("wb") as file:
                yield file
            return
        _clear_abandoned(partial)
        try:
            with partial.open("xb") as file:
                with suppress(OSError):  # Some file systems have no locks.
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                yield file
                file.flush()
                os.fsync(file.fileno())
                if target.exists():
                    partial.chmod(stat.S_IMODE(target.stat().st_mode))
                partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(path, f"cannot be written ({error.strerror or error})") from None


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def check_output(path: str | os.PathLike[str], inputs: Iterable[str | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy an input."""
    target = os.path.realpath(path)
    if Path(target).is_dir():
        raise FileError(path, "is a folder; name a file to write")
    if not Path(path).exists() and not Path(target).parent.is_dir():
        raise FileError(path, "cannot be written, because its folder does not exist")
    if Path(target).is_file() and any(os.path.realpath(i) == target for i in inputs if i):
        raise FileError(path, "is also an input; choose another name for the output")


def make_folder(path: str | os.PathLike[str]) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(path, f"cannot be used as a folder ({error.strerror or error})") from None
    return Path(path)
