"""Checksums and versions, which say what made each TOA."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

from pint_jitter.common.errors import FileError, JitterError, unforeseen, unreadable
from pint_jitter.common.version import __version__
from pint_jitter.pipeline.timing.cache import source_digest
from pint_jitter.release.summary import Failure, File

_PACKAGES = ("pint-pulsar", "pypulse", "numpy", "scipy", "astropy", "matplotlib")


def recorded(name: str, path: Path) -> File:
    try:
        with path.open("rb") as file:
            return File(name, hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:
        raise unreadable(name, error) from None


def is_intact(file: File, folder: Path) -> bool:
    return (folder / file.name).is_file() and recorded(file.name, folder / file.name) == file


def failure_of(error: Exception, name: str) -> Failure:
    """That of the file which the error names, or else of `name`."""
    if isinstance(error, FileError):
        return Failure(error.name, error.cause)
    return Failure(name, str(error) if isinstance(error, JitterError) else unforeseen(error))


def digest(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:16]


@cache
def software() -> tuple[str, dict[str, str]]:
    """A short name for these versions, and the versions."""
    versions = {"pint-jitter": __version__, "source": source_digest().hex()[:16]}
    versions |= {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    return digest(versions)[:8], versions
