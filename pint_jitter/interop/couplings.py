"""The error that all of a model's TOAs share through its couplings, from their flags."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import TWO_PI
from pint_jitter.interop.sharing import (
    damaged,
    number_lists,
    observation_span,
    own_errors,
    shared_errors,
    shares,
)

COUPLINGS_LOST = (
    "the uncertainty of the model's couplings, {:.2g} us rms and correlated between all its TOAs, "
    "is left out, so slow and periodic terms may have errors that are too small"
)


def _lists(row: Mapping[str, str], stem: str, size: int) -> Iterator[Array]:
    for flag, values in number_lists(row, stem):
        if len(values) != size or (size > 2 and min(values[::2]) <= 0):
            raise damaged(row, flag)
        yield np.array(values)


def coupling_errors(flags: Sequence[Mapping[str, str]]) -> Array:
    """A matrix V (TOAs, a few columns) in microseconds: the covariance is V V'."""
    columns: dict[Hashable, Array] = defaultdict(lambda: np.zeros(len(flags)))
    days = np.array([observation_span(row).start for row in flags], float)
    periodic = np.array(["jitsine1" in row for row in flags], bool)
    days -= days[periodic].mean() if periodic.any() else 0
    for index, row in enumerate(flags):
        for number, value in enumerate(np.ravel(list(_lists(row, "jitcov", 2)))):
            columns[row.get("jitmodel"), number][index] = value
        for number, (period, size, span) in enumerate(_lists(row, "jitsine", 3)):
            if "jitobs" not in row:
                raise JitterError(f"the TOA of {row.get('name')} has -jitsine1 but no -jitobs")
            # Without a drift, a fit could measure it by the small error of its period.
            wave = (
                size
                * np.exp(1j * TWO_PI * days[index] / period)
                * np.array([1, days[index] / span])
            )
            for term, value in enumerate(wave.view(float)):
                columns[row.get("jitmodel"), number, term][index] = value
    used = [column for column in columns.values() if column.any()]
    return np.reshape(used, (len(used), len(flags))).T


@dataclass(frozen=True)
class FlagErrors:
    """Independent errors as columns, in microseconds.

    Each of the sparse `blocks` lies within one observation, and the few `common` ones are dense.
    The TOAs' `own` errors are NaN where the error column has them.
    """

    blocks: Any
    common: Array
    own: Array

    @property
    def basis(self) -> Any:
        """All of them, as one sparse matrix."""
        return scipy.sparse.hstack([self.blocks, scipy.sparse.csr_array(self.common)], "csr")


_LATEST: dict[int, FlagErrors] = {}  # by the hash of the flags, since a fit asks at every step


def flag_errors(flags: Sequence[Mapping[str, str]]) -> FlagErrors:
    """Every error that these TOAs share."""
    rows = [getattr(row, "store", row) for row in flags]  # PINT's own mapping is slow.
    key = hash(tuple(hash((*row, *row.values())) for row in rows))
    if (found := _LATEST.get(key)) is None:
        found = FlagErrors(shared_errors(shares(rows)), coupling_errors(rows), own_errors(rows))
        _LATEST.clear()
        _LATEST[key] = found
    return found


def noise_basis(flags: Sequence[Mapping[str, str]]) -> Array:
    """The same, as one dense matrix."""
    return flag_errors(flags).basis.toarray()


def typical_size(errors: Array) -> float:
    """Their rms over the TOAs that have any, less what an offset of phase would take."""
    own = errors[errors.any(1)]
    return float(np.sqrt(own.var(0).sum())) if len(own) else 0.0
