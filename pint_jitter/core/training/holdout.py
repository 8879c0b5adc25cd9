"""Time profiles with models that did not train on them, at either level, and score the result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array, join_rows, take_rows
from pint_jitter.core.evidence import Scores
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.model import FIXED, GTM, MIN_OBSERVATIONS, ShapeModel
from pint_jitter.core.timing.corrected.basis import lay_out_knots
from pint_jitter.core.timing.corrected.estimators import Batch
from pint_jitter.core.timing.corrected.misfit import ordinary_range
from pint_jitter.core.timing.plain.matrix import fit_template, template_shifts
from pint_jitter.core.training.series import Series

_BLOCKS = 10  # the usual choice: each model sees nine tenths of the data


def contiguous_blocks(count: int, blocks: int = _BLOCKS) -> Array:
    """Contiguous, because neighbours may be correlated. They are numbered from 0 without a gap."""
    return np.arange(count) * min(blocks, count) // count


class Timed:
    """Each row of `series` at the knots, fitted with the model of its block, or all with one."""

    def __init__(
        self, series: Series, models: Sequence[ShapeModel], template: Array, blocks: Array | int = 0
    ) -> None:
        names, back_ends = np.unique(series.back_ends, return_inverse=True)
        keys = blocks * len(names) + back_ends
        self._order = np.argsort(np.argsort(keys, kind="stable"))
        self._batches = []
        for key in np.unique(keys):
            model, rows = models[key // len(names)], keys == key
            basis = lay_out_knots(model, names[key % len(names)])
            profiles, valid = series.at_knots[rows], np.isfinite(series.knot_noise[rows])
            fixed = fit_template(profiles, template, model.npol)
            zero = template_shifts(basis.means, template, model.npol)
            self._batches.append(Batch(profiles, basis, fixed, zero, series.pulses[rows], valid))

    def each(self, value: Callable[[Batch], Any]) -> Any:
        """An array, or a record of arrays, for all the rows in their order."""
        found = list(map(value, self._batches))
        if isinstance(found[0], np.ndarray):
            return np.concatenate(found)[self._order]
        return take_rows(join_rows(found), self._order)


def timed_knots(batch: Batch) -> Array:
    """Which knots have a shift to be sure of. The whole band always has, as it was screened."""
    return batch.valid if batch.basis.is_flat else batch.used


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


def gain_of(shifts: Array, nuisance: Projection, *, between: bool) -> Array:
    """GTM's ratio and its error, or nothing if there are too few rows to tell."""
    if nuisance.freedom.sum() < MIN_OBSERVATIONS:
        return np.zeros(0)
    scores = score_methods(shifts, nuisance, between=between)[1]
    return np.array([scores.ratio[GTM], scores.ratio_error[GTM]])
