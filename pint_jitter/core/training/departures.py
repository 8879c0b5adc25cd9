"""How each profile departs from its mean profile, in its shift and in its shape."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.core.shapes.fourier import (
    derivative,
    dot,
    from_parts,
    parts,
    power,
)
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.shapes.skewness import skewness
from pint_jitter.core.training.mean import expected
from pint_jitter.core.training.profiles import Profiles
from pint_jitter.core.training.shapes import most_shapes


@dataclass(frozen=True)
class Departures:
    """The plain `shifts` (n, sub-bands) of profiles, and the changes of shape that go with them.

    `changes` (n, sub-bands, M) are along the axes of a basis, and have these `weights`. One of
    them over its shift's weight is the profile's `sharpness`. `skews` (n,) are the changes in the
    band's skewness coefficient.
    """

    shifts: Array
    changes: Array
    weights: Array
    sharpness: Array
    skews: Array


def departures(profiles: Profiles, model: ShapeModel, axes: Array) -> Departures:
    """The noise of each is what the model's shapes leave, so interference has little weight."""
    count = model.means.shape[-1]
    span = parts(model.span)
    # A shape that was learned from these profiles takes some of their noise with it.
    learned = most_shapes(len(model.intensity), model.npol)
    freedom = 2 * count - 2 - len(span) * (1 + learned / (profiles.counts.sum() + learned))

    def of_piece(piece: Profiles) -> Departures:
        piece = replace(piece, harmonics=piece.harmonics[..., :count])
        means = expected(piece, model).astype(complex)
        slopes = derivative(means, model.npol)
        sharpness = power(slopes) + 1e-300
        scales = np.maximum(dot(piece.harmonics, means) / (power(means) + 1e-300), 1e-3)
        changes = piece.harmonics / scales[..., None] - means
        late = -dot(changes, slopes) / sharpness
        changes += late[..., None] * slopes
        within = parts(changes[..., : len(model.mean)])
        left = power(changes) - np.sum((within @ span.T) ** 2, -1)
        weights = (piece.fluxes > 0) * max(freedom, 1) / np.maximum(left, 1e-14 * power(model.mean))
        band = from_parts(piece.band_means(within))[:, :: model.npol]
        skews = skewness(model.intensity + band, model.flux) - skewness(model.intensity, model.flux)
        return Departures(
            piece.phases[:, None] + piece.delays + late, within @ axes.T, weights, sharpness, skews
        )

    return join_rows([of_piece(piece) for piece in profiles.pieces()])
