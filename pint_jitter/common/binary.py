"""A file's bytes, whatever its format, and even if it is gzipped."""

import io
import os
import stat
from typing import BinaryIO

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, unreadable

GZIP_SIGNATURE = b"\x1f\x8b"
HEAD_BYTES = 2880  # enough to tell every format
MAX_UNZIPPED_BYTES = 2**36
_READ_WHOLE = 2**18  # bytes, which cost less than the dozens of reads that they save


def _open(path: str, name: str) -> BinaryIO:
    try:
        found = os.stat(path)  # noqa: PTH116
        if stat.S_ISFIFO(found.st_mode):
            raise FileError(name, "is a pipe; save the archive to a file first")
        file = open(path, "rb", buffering=0)  # noqa: PTH123, SIM115
        if not 0 < found.st_size <= _READ_WHOLE:
            return file
        with file:
            return io.BytesIO(file.read())
    except OSError as error:
        raise unreadable(name, error) from None


class BinaryFile:
    """An open file, which messages call `name`. Its `head` is that of the unzipped content.

    Only once its format is known should it be `unpacked`. Any `content` was already read from it.
    """

    def __init__(
        self, path: str | os.PathLike[str], name: str, content: bytes | None = None
    ) -> None:
        self.name, self.path = name, os.fspath(path)
        self._file = _open(self.path, name) if content is None else io.BytesIO(content)
        try:
            self.head = self.read(0, HEAD_BYTES)
            self.is_gzipped = self.head.startswith(GZIP_SIGNATURE)
            if self.is_gzipped:
                self.head = self._unzip(None)
            if not self.head:
                raise FileError(name, "is empty; copy or download it again")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def damaged(self, cause: str) -> FileError:
        return FileError(self.name, f"is damaged ({cause}); restore it from the original")

    def cut_short(self) -> FileError:
        return FileError(self.name, "is cut short; copy or download it again")

    def _unzip(self, target: BinaryIO | None) -> bytes:
        """The head, and with a `target`, everything into that."""
        import gzip
        import tempfile
        import zlib

        self._file.seek(0)
        try:
            with gzip.open(self._file) as source:
                piece = head = source.read(HEAD_BYTES)
                while target and piece:
                    target.write(piece)
                    piece = source.read(2**22)
                    if target.tell() > MAX_UNZIPPED_BYTES:
                        raise FileError(self.name, "is too large to unzip here; run gunzip first")
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise self.damaged("it does not unzip") from None
        except OSError as error:
            cause = f"cannot be unzipped into {tempfile.gettempdir()} ({error.strerror})"
            raise FileError(self.name, f"{cause}; set TMPDIR, or run gunzip first") from None
        return head

    def unpack(self) -> int:
        """Make the whole content readable, and give its size."""
        if self.is_gzipped:
            import tempfile

            with self._file:
                target = tempfile.TemporaryFile()  # noqa: SIM115
                try:
                    self._unzip(target)
                finally:
                    self._file = target
        return self._file.seek(0, os.SEEK_END)

    def read(self, position: int, size: int) -> bytes:
        """Fewer bytes than `size` mean that the file ends."""
        try:
            self._file.seek(position)
            return self._file.read(size)
        except OSError as error:
            raise unreadable(self.name, error) from None

    def _read_into(self, position: int, target: Array) -> None:
        view = target.reshape(-1).data
        try:
            self._file.seek(position)
            while len(view):
                if not (count := self._file.readinto(view)):  # type: ignore[attr-defined]
                    raise self.cut_short()
                view = view[count:]
        except OSError as error:
            raise unreadable(self.name, error) from None

    def read_rows(self, start: int, row_bytes: int, rows: range, offset: int, size: int) -> Array:
        """The same run of bytes from each of the rows that begin at `start`: (len(rows), size)."""
        first = start + rows.start * row_bytes
        if row_bytes - size > 2**14 or len(rows) == 1:
            result = np.empty((len(rows), size), np.uint8)
            for index, target in enumerate(result):
                self._read_into(first + index * row_bytes + offset, target)
            return result
        step = max(1, 2**22 // row_bytes)
        pieces = [np.empty((0, size), np.uint8)]
        for index in range(0, len(rows), step):
            block = np.empty((min(step, len(rows) - index), row_bytes), np.uint8)
            self._read_into(first + index * row_bytes, block)
            piece = block[:, offset : offset + size]
            pieces.append(piece if len(rows) <= step else piece.copy())
        return pieces[-1] if len(pieces) == 2 else np.concatenate(pieces)
