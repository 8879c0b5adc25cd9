"""Which TOAs share an error, from their flags."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from pint_jitter.archives.scans import Span, label_observations
from pint_jitter.common.errors import JitterError

_SAME_LEVEL = 1.2  # an observation's errors within this factor count as one, to keep U narrow


@dataclass(frozen=True)
class Share:
    """One TOA's `error_us`, common to its sub-integration's band and, by `rho`, to other bands.

    Its `lasting_us` is common to its whole `observation`.
    """

    subint: Hashable
    band: str
    error_us: float
    rho: float
    observation: int
    lasting_us: float


def _number(row: Mapping[str, str], flag: str, default: float, most: float = 1e100) -> float:
    try:
        if 0 <= (value := float(row.get(flag, default))) <= most:
            return value
    except ValueError:
        pass
    raise JitterError(f"the TOA of {row.get('name')} has a damaged -{flag}")


def observation_span(row: Mapping[str, str]) -> Span:
    if "jitobs" not in row:  # If it was stripped, the archive still tells.
        return Span(row.get("name"), 0, 0)
    try:
        return Span.from_text(row["jitobs"])
    except ValueError:
        raise JitterError(f"the TOA of {row.get('name')} has a damaged -jitobs") from None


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
        share = Share(key, row.get("jitband", ""), error, rho, observation, lasting)
        result.append(share if error or lasting else None)
    return result


def _by_observation(found: Iterable[Share | None]) -> Iterable[dict[int, Share]]:
    """For each observation, the rows that have a lasting error."""
    groups: dict[int, dict[int, Share]] = defaultdict(dict)
    for row, share in enumerate(found):
        if share and share.lasting_us:
            groups[share.observation][row] = share
    return groups.values()


def _lasting_columns(members: Mapping[int, Share]) -> Iterator[tuple[list[int], float]]:
    """Rows, and an error that they share. Two TOAs have the smaller of their errors in common.

    One column of unequal errors would let a fit measure its size from their differences.
    """
    rows = np.array(list(members))
    errors, below = np.array([share.lasting_us for share in members.values()]), 0.0
    while len(rows):
        level = errors <= _SAME_LEVEL * errors.min()
        variance = float(np.mean(errors[level] ** 2))
        yield rows.tolist(), (variance - below) ** 0.5
        rows, errors, below = rows[~level], errors[~level], variance


def shared_errors(found: Sequence[Share | None]) -> Any:
    """A sparse U (TOAs, independent errors) in microseconds: the shared covariance is U U'."""
    columns: dict[Hashable, int] = {}
    rows, places, errors = [], [], []
    for row, share in enumerate(found):
        if share is None or not share.error_us:
            continue
        for band, fraction in ((None, share.rho), (share.band, 1 - share.rho)):
            if fraction > 0:
                rows.append(row)
                places.append(columns.setdefault((share.subint, band), len(columns)))
                errors.append(share.error_us * fraction**0.5)
    count = len(columns)
    for members in _by_observation(found):
        for sharers, error in _lasting_columns(members):
            rows += sharers
            places += [count] * len(sharers)
            errors += [error] * len(sharers)
            count += 1
    return scipy.sparse.csr_array((errors, (rows, places)), (len(found), count), float)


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
