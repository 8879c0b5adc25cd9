"""A release's folder, in which a run works out of sight and then puts everything in place.

Only a file that a record lists, with the checksum that it still has, is overwritten or removed.
"""

import fcntl
import os
import re
import shutil
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from pint_jitter.common.atomic import make_folder, write_text
from pint_jitter.common.errors import FileError
from pint_jitter.pipeline.listener import Listener
from pint_jitter.release.record import is_intact, recorded
from pint_jitter.release.summary import File, Pulsar, Record, Release, from_json, to_json

SUMMARY, PAGE = "summary.json", "index.html"
_WORK = ".pint-jitter-work"
_OUR_FILES = r"""index\.html|{}(\.(plain|corrected|tempo2|unfitted))?\.(tim|par)
    |groups/\w+\.(portrait\.(fits|png)|model\.fits|html)"""


def _read_record(kind: type[Record], folder: Path) -> Record | None:
    with suppress(
        OSError, ValueError, TypeError, KeyError, AttributeError, ArithmeticError, RecursionError
    ):
        return from_json(kind, (folder / SUMMARY).read_text())
    return None


def recorded_files(folder: Path) -> list[File]:
    """Of a pulsar. Early records list a user's files in groups/ too, so only our names count."""
    record = _read_record(Pulsar, folder) or Pulsar("")
    ours = re.compile(_OUR_FILES.format(re.escape(record.name)), re.VERBOSE)
    return [file for file in record.files if ours.fullmatch(file.name)]


def read_pulsar(folder: Path) -> Pulsar | None:
    """The record of a pulsar's folder, or None if there is no such folder."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return None
    if not (record := _read_record(Pulsar, folder)):
        raise FileError(
            folder.name,
            f"is in the release's folder, but has no {SUMMARY} that this version can read, so it "
            "is left alone; restore that, move this away, or choose another folder",
        )
    return replace(record, files=recorded_files(folder))


def _check_front(folder: Path) -> None:
    """A record with no `files` is known by the release file's checksum, which its page shows."""
    record, page = _read_record(Release, folder), folder / PAGE
    if record and not record.files and page.is_file():
        has_our_page = record.release_file.sha256.encode() in page.read_bytes()
    else:
        has_our_page = record is not None and any(is_intact(own, folder) for own in record.files)
    for name, is_ours in (SUMMARY, record is not None), (PAGE, has_our_page):
        if os.path.lexists(folder / name) and not is_ours:
            cause = "is not as a release wrote it, and would be overwritten"
            raise FileError(folder / name, f"{cause}; move it away, or choose another folder")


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
    listener: Listener

    def work_place(self, pulsar: str, key: str) -> Path:
        """Where a run with this `key` keeps a pulsar's steps. Those of any other key go."""
        place = self.path / _WORK / "pulsars" / pulsar
        for other in place.glob("*"):
            if other.name != key:
                shutil.rmtree(other)
        return make_folder(place / key)

    def publish(self, pulsars: Iterable[tuple[str, Path]], release: Release, page: str) -> Release:
        """Put the files of finished folders in place, and then the front page and the record."""
        gathering = self.path / _WORK / "gathering"
        shutil.rmtree(gathering, ignore_errors=True)
        write_text(make_folder(gathering) / PAGE, page)
        release = replace(release, files=[recorded(PAGE, gathering / PAGE)])
        write_text(gathering / SUMMARY, to_json(release))
        with _uninterrupted():
            for name, folder in pulsars:
                folder.rename(gathering / name)
            gathering.rename(gathering.with_name("ready"))
            self.finish()
        return release

    def _set_aside(self, path: Path) -> None:
        names = (path.with_name(f"{path.name}.kept{number or ''}") for number in count())
        path.rename(new := next(name for name in names if not os.path.lexists(name)))
        cause = f"is not as a release wrote it, so it is kept as {new.name}"
        self.listener.note("", f"{path.relative_to(self.path)} {cause}")

    def _update(self, staged: Path, folder: Path) -> None:
        """The record moves last, so the old one says what is ours for as long as that matters."""
        new = from_json(Pulsar, (staged / SUMMARY).read_text())
        ours = [file for file in recorded_files(folder) if is_intact(file, folder)]
        for file in (file for file in new.files if is_intact(file, staged)):
            is_known = any(own.name == file.name for own in ours) or is_intact(file, folder)
            if os.path.lexists(path := folder / file.name) and not is_known:
                self._set_aside(path)
            shutil.move(staged / file.name, make_folder(path.parent) / path.name)
        inputs = {file.sha256 for file in (new.par, *(g.template for g in new.groups)) if file}
        for file in ours:
            if file.name not in {own.name for own in new.files} and file.sha256 not in inputs:
                (folder / file.name).unlink()
        shutil.move(staged / SUMMARY, folder / SUMMARY)

    def finish(self) -> None:
        """Only moves are left once a release is ready, so a later run can complete them."""
        if not (ready := self.path / _WORK / "ready").is_dir():
            return
        for staged in sorted(path.parent for path in ready.glob(f"*/{SUMMARY}")):
            self._update(staged, make_folder(self.path / staged.name))
        for name in (name for name in (PAGE, SUMMARY) if (ready / name).exists()):
            (ready / name).replace(self.path / name)
        shutil.rmtree(self.path / _WORK)


@contextmanager
def open_folder(path: str | os.PathLike[str], listener: Listener) -> Iterator[ReleaseFolder]:
    """For one run at a time."""
    folder = ReleaseFolder(make_folder(path).absolute(), listener)
    handle = os.open(folder.path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FileError(path, "another run is making this release; wait for it") from None
        except OSError:  # Some file systems have no locks.
            pass
        folder.finish()
        _check_front(Path(path))
        yield folder
    finally:
        with suppress(OSError):  # Workers that were forked have the handle too.
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)
