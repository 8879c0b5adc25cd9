"""What training hands to timing when both work on the same archives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.common.arrays import Array

if TYPE_CHECKING:
    from pint_jitter.core.shapes.model import ShapeModel


@dataclass(frozen=True)
class CrossFit:
    """For archives that a model was trained on: the models that left each profile out.

    `models[band]` holds them, and `blocks[fingerprint]` (bands, sub-integrations) indexes those,
    with -1 for a sub-integration that no model trained on. An archive that is scrunched in time
    has one column.
    """

    models: tuple[tuple["ShapeModel", ...], ...] = ()
    blocks: Mapping[str, Array] = field(default_factory=dict)

    def folds_of(self, as_read: Archive, shape: tuple[int, int]) -> Array:
        return np.broadcast_to(
            self.blocks.get(as_read.fingerprint(), -1) if self.blocks else -1, shape
        )
