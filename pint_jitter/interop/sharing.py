"""Which TOAs share an error, from their flags."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Any

import numpy as np
import scipy

from pint_jitter.archives.scans import Span, label_observations
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.output.tim.flags import OWN_FLAG

_SAME_LEVEL = 1.2  # an observation's errors within this factor count as one, to keep U narrow

# The rows of some TOAs, and what they have of one independent error.
Column = tuple[Array, Array]


@dataclass(frozen=True)
class Share:
    """One TOA's `error_us`, common to its sub-integration's band and, by `rho`, to other bands.

    Its `lasting_us` is common to its whole `observation`. Within its band, it also has signed
    parts of the sub-integration's `chromatic_us` errors, and of the `lasting_chromatic_us` ones.
    """

    subint: Hashable
    band: str
    error_us: float
    rho: float
    observation: int
    lasting_us: float
    chromatic_us: tuple[float, ...] = ()
    lasting_chromatic_us: tuple[float, ...] = ()


def damaged(row: Mapping[str, str], flag: str) -> JitterError:
    return JitterError(f"the TOA of {row.get('name')} has a damaged -{flag}")


def _number(row: Mapping[str, str], flag: str, default: float, most: float = 1e100) -> float:
    try:
        if 0 <= (value := float(row.get(flag, default))) <= most:
            return value
    except ValueError:
        pass
    raise damaged(row, flag)


def number_lists(row: Mapping[str, str], stem: str) -> Iterator[tuple[str, list[float]]]:
    """The flags -stem1, -stem2 and so on, each with its numbers."""
    for flag in takewhile(row.__contains__, (f"{stem}{number}" for number in count(1))):
        try:
            values = list(map(float, row[flag].split(",")))
        except ValueError:
            raise damaged(row, flag) from None
        if not all(map(math.isfinite, values)):
            raise damaged(row, flag)
        yield flag, values


def _signed(row: Mapping[str, str], stem: str) -> tuple[float, ...]:
    return tuple(value for _, values in number_lists(row, stem) for value in values)


def own_errors(flags: Sequence[Mapping[str, str]]) -> Array:
    """In microseconds, or NaN where the error column has them, or the shared ones were stripped."""
    return np.array([("jiterr" in row and _number(row, OWN_FLAG, 0)) or np.nan for row in flags])


def observation_span(row: Mapping[str, str]) -> Span:
    if "jitobs" not in row:  # If it was stripped, the archive still tells.
        return Span(row.get("name"), 0, 0)
    try:
        return Span.from_text(row["jitobs"])
    except ValueError:
        raise damaged(row, "jitobs") from None


def shares(flags: Sequence[Mapping[str, str]]) -> list[Share | None]:
    """None for a TOA that shares no error."""
    observations = label_observations(list(map(observation_span, flags)))
    sizes = Counter(observations)
    result: list[Share | None] = []
    for row, observation in zip(flags, observations, strict=True):
        error, rho = _number(row, "jiterr", 0), _number(row, "jitrho", 1, 1)
        # What is in the error column already averages down to 1/M, so the rest is added.
        in_column = _number(row, "jitobsown", 0) * np.sqrt(1 - 1 / sizes[observation])
        lasting = float(np.hypot(_number(row, "jitobserr", 0), in_column))
        # If -jitsub was stripped, the archive, the index and the error itself still tell.
        key = row.get("jitsub") or (row.get("name"), row.get("subint"), error)
        chromatic = _signed(row, "jitchrom"), _signed(row, "jitobschrom")
        share = Share(key, row.get("jitband", ""), error, rho, observation, lasting, *chromatic)
        result.append(share if error or lasting or any(map(any, chromatic)) else None)
    return result


def _by_observation(found: Iterable[Share | None]) -> Iterable[dict[int, Share]]:
    """For each observation, the rows that have a lasting error."""
    groups: dict[int, dict[int, Share]] = defaultdict(dict)
    for row, share in enumerate(found):
        if share and share.lasting_us:
            groups[share.observation][row] = share
    return groups.values()


def _nested(rows: Array, errors: Array, patterns: Array) -> Iterator[Column]:
    """Two TOAs have the smaller of their `errors` in common, times both their `patterns`.

    One column of unequal errors would let a fit measure its size from their differences.
    """
    below = 0.0
    while len(rows):
        level = errors <= _SAME_LEVEL * errors.min()
        variance = float(np.mean(errors[level] ** 2))
        yield rows, patterns * (variance - below) ** 0.5
        rows, errors, patterns, below = rows[~level], errors[~level], patterns[~level], variance


def _subint_columns(found: Sequence[Share | None]) -> Iterator[Column]:
    columns: dict[Hashable, dict[int, float]] = defaultdict(dict)
    for row, share in enumerate(found):
        if share is None:
            continue
        fractions = (None, share.rho), (share.band, 1 - share.rho)
        alike = ((band, share.error_us * fraction**0.5) for band, fraction in fractions)
        chromatic = (((share.band, n), error) for n, error in enumerate(share.chromatic_us))
        for key, error in (*alike, *chromatic):
            if error:
                columns[share.subint, key][row] = error
    for column in columns.values():
        yield np.array(list(column)), np.array(list(column.values()))


def _lasting_columns(found: Sequence[Share | None]) -> Iterator[Column]:
    for members in _by_observation(found):
        errors = np.array([share.lasting_us for share in members.values()])
        yield from _nested(np.array(list(members)), errors, np.ones(len(errors)))
    columns: dict[Hashable, list[tuple[int, int, float]]] = defaultdict(list)
    subints: dict[Hashable, int] = {}
    for row, share in enumerate(found):
        for number, error in enumerate(share.lasting_chromatic_us if share else ()):
            if share and error:
                subint = subints.setdefault(share.subint, len(subints))
                columns[share.observation, share.band, number].append((row, subint, error))
    for column in columns.values():
        rows, labels, errors = map(np.array, zip(*column, strict=True))
        labels = np.unique(labels, return_inverse=True)[1]
        sizes = np.sqrt(np.bincount(labels, errors**2) / np.bincount(labels))[labels]
        yield from _nested(rows, sizes, errors / sizes)


def shared_errors(found: Sequence[Share | None]) -> Any:
    """A sparse U (TOAs, independent errors) in microseconds: the shared covariance is U U'."""
    none = np.zeros(0, int), np.zeros(0)
    rows, errors = zip(none, *_subint_columns(found), *_lasting_columns(found), strict=True)
    parts = np.concatenate(errors), np.concatenate(rows), np.cumsum(list(map(len, rows)))
    return scipy.sparse.csc_array(parts, (len(found), len(rows) - 1)).tocsr()


def scaled_variance(scale: float) -> float:
    """That of each column of U, in seconds squared. Fitters divide by it, so it is never zero."""
    return (max(abs(scale), 1e-9) * 1e-6) ** 2


def without_lasting(found: Sequence[Share | None]) -> list[Share | None]:
    """Errors of sub-integrations alone, which leave each observation's mean as uncertain."""
    result = list(found)
    for members in _by_observation(found):
        variances = np.array([*{s.subint: s.lasting_us**2 for s in members.values()}.values()])
        for row, share in members.items():
            spread = np.minimum(variances, share.lasting_us**2).sum()
            variance = share.error_us**2 + spread
            rho = min((share.rho * share.error_us**2 + spread) / variance, 1)
            result[row] = replace(share, error_us=variance**0.5, rho=rho, lasting_us=0.0)
    return result
