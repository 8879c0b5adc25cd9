"""From a screened sample to the models that are validated and shipped."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array, take_rows
from pint_jitter.core.evidence import Spectrum
from pint_jitter.core.shapes import model as parts
from pint_jitter.core.shapes.fourier import off_pulse_level, power, synthesize
from pint_jitter.core.shapes.model import METHODS, ShapeModel, Skewness
from pint_jitter.core.shapes.skewness import skewness, skewness_gain
from pint_jitter.core.shapes.smooth import smooth_shapes
from pint_jitter.core.training.jitter import JitterEstimator, align, fit_mean
from pint_jitter.core.training.jitter_band import across_band
from pint_jitter.core.training.likelihood import fit_couplings
from pint_jitter.core.training.principal import Moments, decompose, decompose_knots
from pint_jitter.core.training.screening import TrainingSet
from pint_jitter.core.training.series import TopHalf
from pint_jitter.core.training.zero_point import anchor_mean

_TAIL_FREEDOM = 4.0  # of Student's t: the usual choice for robust fits (Lange et al. 1989)


@dataclass(frozen=True)
class FirstFit:
    """What a worker needs to treat further profiles as the sample's were.

    `excess` is as in `Aligned`.
    """

    model: ShapeModel
    template: Array
    excess: float | None
    top: TopHalf

    @property
    def has_jitter(self) -> bool:
        return self.excess is not None


class JitterFit:
    """Step 3 of "Training" in docs/method.md. Every model then has its mean and its alignment."""

    def __init__(self, data: TrainingSet, wanted: int | None) -> None:
        self.data, self.wanted = data, wanted
        series, template = data.sample, data.template.harmonics[: data.count]
        self.smooth = smooth_shapes(template, series.npol)
        count = 0 if data.scrunched else wanted
        mean, known, aligned = fit_mean(series, template, count, self.smooth)
        shares = series.timing_weights()
        shares /= shares.sum()
        noise, pulses = shares**2 @ aligned.found.noise, float(np.median(series.pulses))
        mean_error = noise * 2 * len(mean) * (1 + len(data.evolution.terms))
        model = ShapeModel(
            data.nbin,
            pulses,
            -float(off_pulse_level(synthesize(mean[:: series.npol], data.nbin))),
            mean,
            known,
            data.evolution,
            Skewness(0.0, 1.0),
            parts.Excess(np.array([pulses]), np.zeros((1, len(METHODS)))),
            parts.Calibration(np.zeros(len(METHODS)), np.ones(len(METHODS)), data.channel_scale),
            parts.Tolerance(0.0, mean_error, pulses / (shares @ shares), np.zeros(3), np.zeros(3)),
            replace(parts.no_changes(), pulses=pulses * data.scrunched),
            parts.Polarisation(series.npol),
            parts.Uncertainty(_TAIL_FREEDOM),
            spline=data.spline,
        )
        if (seen := model.visible).corrects:
            errors = np.diag(seen.variances / model.tolerance.total_pulses + noise)
            target = data.template.like(model)
            mean = anchor_mean(mean, target, seen.shapes, seen.couplings, errors, series.npol)
            aligned = align(series, mean, known, aligned)  # in the frame of the new mean
        self.aligned = align(series, mean, known, aligned)
        excess = None if data.scrunched else self.aligned.excess
        model = replace(model, mean=mean)
        self.first = FirstFit(model, data.template.harmonics, excess, data.top)

    def _skewness(self, fits: list[Array]) -> Iterator[Skewness]:
        """The regression of the paper's section 4.2 on each choice of rows, for total intensity."""
        model, series = self.first.model, self.data.sample
        if series.npol > 1:
            yield from [model.skewness] * len(fits)
            return
        found = decompose(series, series.shifts, model.mean)
        noise = found.noise * skewness_gain(model.mean, model.level)
        found = replace(found, change=skewness(found.scaled, model.level), noise=noise)
        for rows in fits:
            sums = replace(self.aligned, found=found).moments(rows=rows)
            shifts, values = sums.rows.T
            signal = max(values @ values - sums.noise, 1e-3 * values @ values) + 1e-300
            unit = np.sqrt(shifts @ shifts / signal)
            filtered = unit * values * signal / (signal + sums.noise)
            (slope,) = unit * fit_couplings(shifts, filtered[:, None], sums.freedom).if_supported
            yield Skewness(float(slope), signal / sums.per_pulse)

    def models(self, blocks: Array, further: list[Moments]) -> tuple[list[ShapeModel], Spectrum]:
        """Step 5: the model of all the profiles, then those that each leave out one block.

        All of them also have the `further` profiles, which were not in the sample.
        """
        first, own = self.first.model, blocks[self.data.usual]
        estimator = JitterEstimator(first.mean, self.smooth, first.npol, self.wanted)
        fits = [own != block for block in (-1, *np.unique(blocks))]
        series, unit = self.data.sample, float(np.sqrt(power(first.slope)))
        knots = decompose_knots(series, self.aligned.phases[:, None], first.knot_means())
        models, spectra = [], []
        for rows, skew in zip(fits, self._skewness(fits), strict=True):
            known, found = estimator.fit(self.aligned.moments(knots, rows).joined(further))
            if first.spline.size > 1:
                known = across_band(known, series.take(rows), take_rows(knots, rows), unit)
            tolerance = replace(first.tolerance, leftover=found.leftover)
            models.append(replace(first, components=known, skewness=skew, tolerance=tolerance))
            spectra.append(found.spectrum)
        return models, spectra[0]
