"""The files that match a pattern, where ** is any depth of folders."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath


def _distinct(folders: Iterable[PurePath], base: Path, *, deep: bool) -> Iterator[PurePath]:
    """With all those below them, if `deep`. Links can lead to one by any number of ways."""
    waiting, seen = sorted(folders, reverse=True), set()
    while waiting:
        folder = waiting.pop()
        if (place := os.path.realpath(base / folder)) not in seen and Path(place).is_dir():
            seen.add(place)
            yield folder
            waiting += sorted(_children(folder, "*", base), reverse=True) if deep else []


def _children(folder: PurePath, pattern: str, base: Path) -> Iterator[PurePath]:
    return (folder / name for name in glob.glob(pattern, root_dir=base / folder))  # noqa: PTH207


def matching_files(pattern: str, base: Path) -> list[str]:
    """In order, and relative to `base` unless the pattern is absolute."""
    parts, paths = PurePath(pattern).parts, [PurePath()]
    for part in (*parts, "*") if parts[-1] == "**" else parts:
        paths = list(_distinct(paths, base, deep=part == "**"))
        if part != "**":
            paths = [path for folder in paths for path in _children(folder, part, base)]
    return sorted(str(path) for path in paths if not (base / path).is_dir())
