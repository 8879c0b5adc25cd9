"""Which TOAs share an error, from their flags."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pint_jitter.common.errors import JitterError


@dataclass(frozen=True)
class Share:
    """One TOA's `error_us`, common to its sub-integration's band and, by `rho`, to other bands."""

    subint: Hashable
    band: str
    error_us: float
    rho: float


def shares(flags: Iterable[Mapping[str, str]]) -> list[Share | None]:
    """None for a TOA that has no -jiterr, or one of zero."""
    result: list[Share | None] = []
    for row in flags:
        try:
            error, rho = float(row.get("jiterr", 0)), float(row.get("jitrho", 1))
        except ValueError:
            error = rho = np.nan
        if not (0 <= error < np.inf and 0 <= rho <= 1):
            raise JitterError(f"the TOA of {row.get('name')} has a damaged -jiterr or -jitrho")
        # If -jitsub was stripped, the archive, the index and the error itself still tell.
        key = row.get("jitsub") or (row.get("name"), row.get("subint"), error)
        result.append(Share(key, row.get("jitband", ""), error, rho) if error else None)
    return result


def shared_errors(flags: Sequence[Mapping[str, str]]) -> Any:
    """A sparse U (TOAs, independent errors) in microseconds: the shared covariance is U U'."""
    columns: dict[Hashable, int] = {}
    rows, places, errors = [], [], []
    for row, share in enumerate(shares(flags)):
        if share is None:
            continue
        for band, fraction in ((None, share.rho), (share.band, 1 - share.rho)):
            if fraction > 0:
                rows.append(row)
                places.append(columns.setdefault((share.subint, band), len(columns)))
                errors.append(share.error_us * fraction**0.5)
    return scipy.sparse.csr_array((errors, (rows, places)), (len(flags), len(columns)), float)
