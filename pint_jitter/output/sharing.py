"""Which TOAs share an error, from their flags."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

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
