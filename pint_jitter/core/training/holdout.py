"""Time profiles with models that did not train on them, at either level, and score the result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array, join_rows, take_rows
from pint_jitter.core.evidence import Scores
from pint_jitter.core.shapes.model import FIXED, ShapeModel
from pint_jitter.core.timing.basis import lay_out_model
from pint_jitter.core.timing.estimators import Batch, band_average_batch
from pint_jitter.core.timing.misfit import ordinary_range
from pint_jitter.core.training.series import Series
from pint_jitter.core.training.trend import Projection

_BLOCKS = 10  # the usual choice: each model sees nine tenths of the data


def contiguous_blocks(count: int, blocks: int = _BLOCKS) -> Array:
    """Contiguous, because neighbours may be correlated. They are numbered from 0 without a gap."""
    return np.arange(count) * min(blocks, count) // count


class Timed:
    """Each row of `series`, fitted with the model of its block, or all with a single model."""

    def __init__(
        self, series: Series, models: Sequence[ShapeModel], template: Array, blocks: Array | int = 0
    ) -> None:
        names, back_ends = np.unique(series.back_ends, return_inverse=True)
        keys = blocks * len(names) + back_ends
        self._order = np.argsort(np.argsort(keys, kind="stable"))
        self._batches = []
        for key in np.unique(keys):
            model, rows = models[key // len(names)], keys == key
            basis = lay_out_model(model, model.nbin, back_end=names[key % len(names)])
            batch = band_average_batch(series.harmonics[rows], basis, template, series.pulses[rows])
            self._batches.append(batch)

    def each(self, value: Callable[[Batch], Any]) -> Any:
        """An array, or a record of arrays, for all the rows in their order."""
        found = list(map(value, self._batches))
        if isinstance(found[0], np.ndarray):
            return np.concatenate(found)[self._order]
        return take_rows(join_rows(found), self._order)


def tolerating(
    series: Series,
    usual: Array,
    models: Sequence[ShapeModel],
    template: Array,
    blocks: Array,
    *,
    between: bool,
) -> list[ShapeModel]:
    """The whole model and then each block's, with a misfit that passes `usual` held-out rows.

    What those leave is laid to the jitter, or to the changes if they are `between` observations.
    """
    whole = models[0]
    outside = Timed(series, models[1:], template, blocks).each(lambda b: b.statistics.outside)
    outside = (outside / (whole.changes.growth(series.pulses) if between else 1 / series.pulses))[
        usual
    ]
    least = float(outside.mean() - 2 * outside.std() / np.sqrt(len(outside))) * (len(outside) > 1)
    if between:
        leftover = max(whole.changes.leftover, least)
        models = [replace(m, changes=replace(m.changes, leftover=leftover)) for m in models]
        if not whole.changes.pulses:  # Sub-integrations have shown what misfit is ordinary.
            return models
    else:
        tolerance = replace(whole.tolerance, leftover=max(whole.tolerance.leftover, least))
        models = [replace(m, tolerance=tolerance) for m in models]
    values = Timed(series, models[1:], template, blocks).each(lambda b: b.statistics.values)
    centres, spreads = ordinary_range(values[usual])
    tolerance = replace(models[0].tolerance, centres=centres, spreads=spreads)
    return [replace(model, tolerance=tolerance) for model in models]


def score_methods(shifts: Array, nuisance: Projection, *, between: bool) -> tuple[Array, Scores]:
    """The residuals of `shifts` (n, METHODS) at their full size, and their scores.

    The ratio's error comes from a jackknife over contiguous blocks. It is that for the very changes
    that there were `between` observations, since one event is no sample of others.
    """
    weights, residuals = nuisance.root**2, nuisance.whitened(shifts)
    squares = residuals**2 + 1e-300
    plain = np.broadcast_to(squares[:, [FIXED]], squares.shape)
    if between:
        removed = (residuals[:, [FIXED]] - residuals) ** 2
        plain = plain - removed + removed.mean(0)
    pieces = contiguous_blocks(len(squares), min(2 * _BLOCKS, len(squares) // 3))
    starts = np.flatnonzero(np.diff(pieces, prepend=-1))
    after, before = (each.sum(0) - np.add.reduceat(each, starts) for each in (squares, plain))
    ratios = np.sqrt(after / np.maximum(before, 1e-300))
    scatter = np.sqrt(squares.sum(0) / (weights @ nuisance.freedom))
    scores = Scores(scatter, scatter / scatter[FIXED], ratios.std(0) * np.sqrt(len(starts) - 1))
    return (nuisance.normalised(shifts).T / nuisance.root).T, scores
