"""The independent amplitudes that a fit has: each is one shape, in one pattern across the band."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.model import ShapeModel

_LEAST_SHARE = 2e-3  # of a shape's variance; a weaker pattern would cost time and gain nothing


@dataclass(frozen=True)
class Modes:
    """Mode k is the model's shape `shapes[k]`, with the share `shares[k]` of its variance.

    At the knots it has the `gains` (knots, m), of unit rms, and the `couplings` (knots, m). Those
    are applied after the fit if it is `late`. `blocks` are as the model's, but count modes.
    """

    shapes: Array
    shares: Array
    gains: Array
    couplings: Array
    late: Array
    blocks: tuple[slice, slice, slice]

    @property
    def shifts(self) -> Array:
        """The plain shift (knots, m) that comes with one unit of each."""
        return self.gains * self.couplings

    def prior(self, model: ShapeModel, pulses: Array) -> Array:
        """The variances (n, m) of the amplitudes, in integrations of `pulses` (n,)."""
        return model.prior(pulses)[:, self.shapes] * self.shares

    def by_shape(self, gains: Array) -> Array:
        """What takes the amplitudes to those of the shapes (..., j, m), for `gains` (..., m)."""
        members = self.shapes == np.arange(self.shapes.max(initial=-1) + 1)[:, None]
        return members * gains[..., None, :]


def independent_modes(model: ShapeModel) -> Modes:
    """The principal components, across the band, of the amplitude of each shape."""
    size = model.spline.size
    parts = model.components, model.changes, model.jones
    couplings = np.concatenate([part.at_knots(size)[0] for part in parts])
    correlations = [
        part.correlations * np.ones((len(part.variances), size, size)) for part in parts
    ]
    shares, vectors = np.linalg.eigh(np.concatenate(correlations) / size)
    shapes, patterns = np.nonzero(shares > _LEAST_SHARE)
    first, second = np.searchsorted(shapes, [block.stop for block in model.blocks[:2]]).tolist()
    late = np.zeros(len(shapes), bool)
    late[first:second] = model.uncertainty.after_fit
    return Modes(
        shapes,
        shares[shapes, patterns],
        np.sqrt(size) * vectors[shapes, :, patterns].T,
        couplings[shapes].T,
        late,
        (slice(first), slice(first, second), slice(second, None)),
    )
