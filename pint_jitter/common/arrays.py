"""The type of every array, and records whose fields are arrays. Docstrings give the shapes."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = TypeVar("Record")


def as_slice(indices: Array) -> Array | slice:
    """A slice where possible, since that needs no copy."""
    contiguous = indices[-1] - indices[0] + 1 == len(indices)
    return slice(indices[0], indices[-1] + 1) if contiguous else indices


def take_rows(record: Record, index: Any) -> Record:
    """A field that is a plain number holds for every row."""
    fields = vars(record).values()
    return type(record)(*(v if isinstance(v, int) else v[index] for v in fields))


def join_rows(records: Sequence[Record]) -> Record:
    columns = zip(*(vars(record).values() for record in records), strict=True)
    return type(records[0])(
        *(c[0] if isinstance(c[0], int) else np.concatenate(c) for c in columns)
    )
