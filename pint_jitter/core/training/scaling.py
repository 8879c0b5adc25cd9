"""Test that jitter averages down as 1/N, on sums of sub-integrations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import Scaling
from pint_jitter.core.gaussian.trend import Groups, capped_squares
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.training.learn import Learned
from pint_jitter.core.training.mean import expected
from pint_jitter.core.training.profiles import Profiles, added, detrended
from pint_jitter.core.training.validation import fitted_with

_LEAST_SUMS = 10  # degrees of freedom; fewer give a variance to no better than a half


def _sums(aligned: Profiles) -> Iterator[tuple[int, Profiles]]:
    """Of 1, 2, 4, ... profiles, as scrunching would add them."""
    segments = Groups(aligned.segments)
    positions = aligned.rows - segments.spread(aligned.rows[segments.starts])
    for factor in 2 ** np.arange(9):
        keys = np.stack([aligned.segments, positions // factor])
        runs = Groups(np.cumsum(np.diff(keys, prepend=-1).any(0)))
        sums = added(aligned, runs.starts, aligned.fluxes)
        sums = take_rows(sums, runs.sizes > factor / 2).in_long_segments()
        if len(sums) - 2 * len(np.unique(sums.segments)) < _LEAST_SUMS:
            return
        yield int(factor), sums


def measure_scaling(jitter: Learned, template: Array) -> tuple[Scaling, ShapeModel]:
    """If the test fails, the model's errors follow what it measured."""
    aligned, model = take_rows(jitter.aligned, ~jitter.bad), jitter.model
    factors, ratios, errors, variances = [], [], [], []
    for factor, sums in _sums(aligned):
        sums = detrended(sums, partial(expected, model=model), np.ones(len(sums), bool))
        shifts, stated = fitted_with(sums, model, template).timed().band_means()
        factors.append(factor)
        ratios.append(np.average(capped_squares(shifts / np.sqrt(stated)), 0, sums.counts) + 1e-300)
        errors.append(np.sqrt(2 / sums.counts.sum()))
        variances.append(np.median(stated * sums.pulses[:, None], 0))
    if not factors:
        return Scaling(), model
    scaling = Scaling(np.array(factors), np.array(ratios) / ratios[0], np.array(errors))
    if scaling.holds:
        return scaling, model
    correlated = np.maximum((scaling.ratios - 1) * variances, -model.jitter.excess[:, 0, 0])
    calibration = replace(
        model.calibration, lengths=model.pulses * scaling.factors, correlated=correlated
    )
    return scaling, replace(model, calibration=calibration)
