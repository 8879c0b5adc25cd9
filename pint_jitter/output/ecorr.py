"""The ECORR lines that stand in for -jiterr in stock PINT, tempo2 and enterprise."""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.common.textfile import content_lines, read_text
from pint_jitter.output.sharing import Share, shares

_MAX_INCLUDES = 20


def _toa_flags(path: Path, parents: tuple[Path, ...] = ()) -> Iterator[dict[str, str]]:
    """The flags of each TOA in a tempo2-format file and the files that it includes."""
    if path.resolve() in parents or len(parents) > _MAX_INCLUDES:
        raise FileError(path, "includes itself")
    skipping = False
    for number, line in content_lines(read_text(path, limit=2**32)):
        words = line.split()
        command = words[0].upper()
        if command == "END":
            return
        if command in ("SKIP", "NOSKIP"):
            skipping = command == "SKIP"
        elif skipping or command in ("C", "CC"):
            continue
        elif command == "INCLUDE" and len(words) == 2:
            yield from _toa_flags(path.parent / words[1], (*parents, path.resolve()))
        elif len(words) >= 5:
            if len(words) % 2 == 0 or not all(word.startswith("-") for word in words[5::2]):
                raise FileError(path, f"line {number} is not a tempo2-format TOA with paired flags")
            pairs = zip(words[5::2], words[6::2], strict=True)
            yield {flag[1:].lower(): value for flag, value in pairs} | {"name": words[0]}


def _whole_band(members: list[Share]) -> float:
    """The error of the plain mean of a sub-integration's TOAs."""
    by_band: dict[str, float] = defaultdict(float)
    for share in members:
        by_band[share.band] += share.error_us / len(members)
    errors, rho = np.array(list(by_band.values())), members[0].rho
    return float(np.sqrt(rho * errors.sum() ** 2 + (1 - rho) * errors @ errors))


def ecorr_lines(path: str | os.PathLike[str], flag: str) -> list[str]:
    """Lines for a par file: for each value of `flag`, the rms of its sub-integrations' errors."""
    groups: dict[str, dict[Hashable, list[Share]]] = defaultdict(lambda: defaultdict(list))
    corrected = False
    for row in _toa_flags(Path(path)):
        corrected |= "jiterr" in row
        try:
            (share,) = shares([row])
        except JitterError as error:
            raise FileError(path, str(error)) from None
        if share and flag not in row:
            raise FileError(
                path, f"a TOA has no -{flag} flag; time with -f 'tempo2 IPTA', or use --flag"
            )
        if share:
            groups[row[flag]][share.subint].append(share)
    if not corrected:
        raise FileError(path, "has no -jiterr flags; write it with 'jpat --model'")
    lines = []
    for group, subints in sorted(groups.items()):
        errors = np.array([_whole_band(members) for members in subints.values()])
        lines.append(
            f"# {len(errors)} sub-integrations, from {errors.min():.4g} to {errors.max():.4g} us"
        )
        lines.append(f"ECORR -{flag} {group} {np.sqrt(np.mean(errors**2)):.5g}")
    return lines or ["# No ECORR is needed: no two of these TOAs share an error."]
