"""Set the misfit so that it passes the ordinary profiles of training."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.training.levels import Kind
from pint_jitter.core.training.validation import HeldOutFits

_UPPER = 0.9  # the quantile that gives a statistic's spread, which a few bad profiles do not reach


def tolerating(
    fits: HeldOutFits, models: Sequence[ShapeModel], kind: Kind, good: Array
) -> list[ShapeModel]:
    """With a misfit that passes ordinary profiles. The first model is the whole one."""
    profiles, whole = fits.profiles, models[0]
    statistics = take_rows(fits.each(lambda batch: batch.statistics), good)
    scales = kind.scales(whole, profiles.pulses[good])
    # Brighter data may show a shape that lies just under this noise.
    hidden = np.median(statistics.noise / scales) * 2 / np.sqrt(len(whole.mean) * len(scales))
    leftover = float(max(np.median(statistics.outside / scales), 0) + hidden)
    models = [kind.with_level(m, replace(kind.level(m), leftover=leftover)) for m in models]
    fits.judge_by(models[1:])
    if kind.block and not whole.scrunched:  # Sub-integrations have shown what is ordinary.
        return models
    values = fits.each(lambda batch: batch.statistics.values(batch.basis, batch.pulses))
    centres, high = np.quantile(values[good], [0.5, _UPPER], axis=0)
    tolerance = replace(
        whole.tolerance, centres=centres, spreads=(high - centres) / scipy.special.ndtri(_UPPER)
    )
    models = [replace(model, tolerance=tolerance) for model in models]
    fits.judge_by(models[1:])
    return models
