"""A release's folder, in which a run works out of sight and then puts everything in place."""

import fcntl
import os
import shutil
import signal
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from pint_jitter.common.atomic import make_folder, write_text
from pint_jitter.common.errors import FileError
from pint_jitter.output.summary import Pulsar, from_json

SUMMARY, PAGE = "summary.json", "index.html"
_WORK = ".pint-jitter-work"


def read_pulsar(folder: Path) -> Pulsar | None:
    """The record of a pulsar's folder, or None if there is no such folder."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return None
    try:
        return from_json(Pulsar, (folder / SUMMARY).read_text())
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        raise FileError(
            folder.name,
            f"is in the release's folder, but has no {SUMMARY} that this version can read, so it "
            "is left alone; restore that, move this away, or choose another folder",
        ) from None


def _keep_other_files(old: Path, new: Path) -> None:
    """Whatever a user has put beside a pulsar's files stays there."""
    record = None
    with suppress(FileError):
        record = read_pulsar(old)
    ours = {file.name for file in record.files} if record else set()
    for path in sorted(old.rglob("*")):
        name = path.relative_to(old)
        is_file = path.is_symlink() or not path.is_dir()
        if is_file and str(name) not in ours and not os.path.lexists(new / name):
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            path.rename(new / name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    before = signal.pthread_sigmask(
        signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
    )
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@dataclass(frozen=True)
class ReleaseFolder:
    path: Path

    def work_place(self, pulsar: str, key: str) -> Path:
        """Where a run with this `key` keeps a pulsar's steps. Those of any other key go."""
        place = self.path / _WORK / "pulsars" / pulsar
        for other in place.glob("*"):
            if other.name != key:
                shutil.rmtree(other)
        return make_folder(place / key)

    def publish(self, pulsars: Iterable[tuple[str, Path]], texts: Mapping[str, str]) -> None:
        """Put finished folders, and then files of these `texts`, in place of the old ones."""
        gathering = self.path / _WORK / "gathering"
        shutil.rmtree(gathering, ignore_errors=True)
        for name, text in texts.items():
            write_text(make_folder(gathering) / name, text)
        with _uninterrupted():
            for name, folder in pulsars:
                folder.rename(gathering / name)
            gathering.rename(gathering.with_name("ready"))
            self.finish()

    def finish(self) -> None:
        """Only renames are left once a release is ready, so a later run can complete them."""
        ready, old = self.path / _WORK / "ready", self.path / _WORK / "old"
        if not ready.is_dir():
            return
        make_folder(old)
        for new in sorted(ready.iterdir(), key=lambda path: (path.name == SUMMARY, path.is_file())):
            if new.is_dir() and os.path.lexists(self.path / new.name):
                (self.path / new.name).rename(old / new.name)
            new.replace(self.path / new.name)
        for folder in old.iterdir():
            if not folder.is_symlink():
                _keep_other_files(folder, self.path / folder.name)
        shutil.rmtree(self.path / _WORK)


@contextmanager
def open_folder(path: str | os.PathLike[str]) -> Iterator[ReleaseFolder]:
    """For one run at a time."""
    folder = ReleaseFolder(make_folder(path).absolute())
    handle = os.open(folder.path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileError(path, "another run is making this release; wait for it") from None
        except OSError:  # Some file systems have no locks.
            pass
        folder.finish()
        yield folder
    finally:
        with suppress(OSError):  # Workers that were forked have the handle too.
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)
