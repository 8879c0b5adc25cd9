"""The type of every array, and records whose fields are arrays. Docstrings give the shapes."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = TypeVar("Record")


def take_rows(record: Record, index: Any) -> Record:
    return type(record)(*(values[index] for values in vars(record).values()))


def join_rows(records: Sequence[Record]) -> Record:
    columns = zip(*(vars(record).values() for record in records), strict=True)
    return type(records[0])(*map(np.concatenate, columns))
