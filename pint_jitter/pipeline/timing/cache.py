"""Keep each archive's TOAs, under a key made of everything that could change them."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.archives.archive import Source
from pint_jitter.common.arrays import Array
from pint_jitter.common.atomic import make_folder, replacing
from pint_jitter.common.errors import FileError
from pint_jitter.output.results import ArchiveTOAs, Columns, Corrections, Header
from pint_jitter.pipeline.timing.one_archive import time_archive
from pint_jitter.pipeline.timing.plan import Plan


def source_digest() -> bytes:
    """It stands in for a version number, which an install from git need not change."""
    paths = sorted(Path(str(files("pint_jitter"))).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _plan_digest(plan: Plan) -> bytes:
    digest = hashlib.sha256(ascii([plan.reading, plan.fitting, np.__version__]).encode())
    digest.update(source_digest())
    for template in plan.templates:
        for part in vars(replace(template)).values():
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    if model := plan.model:
        digest.update(ascii([model.hash, model.pulsar, model.band_correlation]).encode())
    for fingerprint, blocks in sorted(plan.cross_fit.blocks.items()):
        digest.update(fingerprint.encode() + blocks.tobytes())
    return digest.digest()


def _packed(record: object) -> Array:
    """A record of columns as one structured array, which is far quicker to store than many."""
    columns = vars(record)
    kinds = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    return np.rec.fromarrays(list(columns.values()), kinds)


def _save(path: Path, parts: list[ArchiveTOAs]) -> None:
    about = json.dumps([[vars(p.header), bool(p.corrections), p.skipped, p.notes] for p in parts])
    tables = [_packed(record) for p in parts for record in (p.columns, p.corrections) if record]
    make_folder(path.parent)
    with replacing(path) as file:
        np.savez(file, np.frombuffer(about.encode(), np.uint8), *tables)


def _load(path: Path, name: str) -> list[ArchiveTOAs] | None:
    def unpack(kind: Any) -> Any:
        table = next(arrays)
        return kind(**{column: table[column] for column in table.dtype.names})

    try:
        with path.open("rb") as file, np.load(file) as stored:
            arrays, parts = iter(stored.values()), []
            for header, corrected, skipped, notes in json.loads(next(arrays).tobytes()):
                columns = unpack(Columns), unpack(Corrections) if corrected else None
                parts.append(ArchiveTOAs(name, Header(**header), *columns, skipped, tuple(notes)))
        return parts
    except Exception:  # Absent or damaged (zip files carry checksums): the archive is timed again.
        return None


@dataclass(frozen=True)
class CachedTiming:
    """A task like `time_archive` that looks in a folder first."""

    plan: Plan
    folder: Path
    digest: bytes

    @classmethod
    def create(cls, plan: Plan, folder: str | os.PathLike[str]) -> "CachedTiming":
        return cls(plan, make_folder(folder).absolute(), _plan_digest(plan))

    def _entry(self, source: Source) -> Path | None:
        if not Path(source.path).is_file():
            return None
        try:
            with Path(source.path).open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
        except OSError:
            return None
        digest.update(self.digest)
        digest.update(b"none" if source.weights is None else source.weights.tobytes())
        key = digest.hexdigest()
        return self.folder / key[:2] / f"{key[2:]}.npz"

    def __call__(self, source: Source) -> Iterator[ArchiveTOAs]:
        entry = self._entry(source)
        parts = _load(entry, source.name) if entry else None
        if parts is None:
            parts = list(time_archive(self.plan, source))
            try:
                if entry:
                    _save(entry, parts)
            except FileError:
                note = f"the cache {self.folder} cannot be written, so this run cannot be resumed"
                parts[0] = replace(parts[0], notes=(*parts[0].notes, note))
        yield from parts
