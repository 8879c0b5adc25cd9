"""The error that all of a model's TOAs share through its couplings, from their flags."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import TWO_PI
from pint_jitter.interop.sharing import (
    damaged,
    number_lists,
    observation_span,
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


def noise_basis(flags: Sequence[Mapping[str, str]]) -> Array:
    """Every error that these TOAs share, as the columns of one dense matrix in microseconds."""
    return np.hstack([shared_errors(shares(flags)).toarray(), coupling_errors(flags)])


def typical_size(errors: Array) -> float:
    """Their rms over the TOAs that have any, less what an offset of phase would take."""
    own = errors[errors.any(1)]
    return float(np.sqrt(own.var(0).sum())) if len(own) else 0.0
