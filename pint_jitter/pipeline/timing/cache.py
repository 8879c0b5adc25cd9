"""Keep each archive's TOAs, under a key made of everything that could change them."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pint_jitter.archives.psrfits.loader import Source
from pint_jitter.common.atomic import make_folder, replacing
from pint_jitter.common.errors import FileError
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.pipeline.timing.one_archive import time_archive
from pint_jitter.pipeline.timing.plan import Plan


def _plan_digest(plan: Plan) -> bytes:
    digest = hashlib.sha256(ascii([plan.reading, plan.fitting, np.__version__]).encode())
    # The source stands in for a version number, which an install from git need not change.
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    for template in plan.templates:
        for value in vars(replace(template)).values():
            digest.update(
                value.tobytes() if isinstance(value, np.ndarray) else ascii(value).encode()
            )
    if model := plan.model:
        digest.update(ascii([model.hash, model.pulsar, model.band_correlation]).encode())
    for fingerprint, blocks in sorted(plan.cross_fit.blocks.items()):
        digest.update(fingerprint.encode() + blocks.tobytes())
    return digest.digest()


def _save(path: Path, parts: list[ArchiveTOAs]) -> None:
    about = json.dumps([[p.header, list(p.columns), p.skipped, p.notes] for p in parts]).encode()
    arrays: list[Any] = [np.frombuffer(about, np.uint8)]
    for part in parts:
        arrays.append(
            np.empty(len(part), [(n, c.dtype, c.shape[1:]) for n, c in part.columns.items()])
        )
        for name, column in part.columns.items():
            arrays[-1][name] = column
    make_folder(path.parent)
    with replacing(path) as file:
        np.savez(file, *arrays)


def _load(path: Path, name: str) -> list[ArchiveTOAs] | None:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            about, *tables = stored.values()
        return [
            ArchiveTOAs(name, header, {n: table[n] for n in names}, skipped, tuple(notes))
            for (header, names, skipped, notes), table in zip(
                json.loads(about.tobytes()), tables, strict=True
            )
        ]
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
