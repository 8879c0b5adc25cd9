"""The TOA errors to expect from a mean profile, its jitter covariance and the noise."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.directions import jones_directions, shift_response
from pint_jitter.core.shapes.fourier import derivative, from_parts, parts, power, synthesize
from pint_jitter.core.shapes.model import GTM, Level, ShapeModel


@dataclass(frozen=True)
class Prediction:
    """Errors in turns. `jitter` is the projection formula's, and `changes` that between epochs.

    `fixed` adds both to `radiometer`. No estimator of the shift beats `bound` for Gaussian jitter.
    For a trained model it is the error of a corrected TOA, and both it and `jitter` are
    calibrated on held-out profiles.
    """

    effective_width: float
    radiometer: float
    jitter: float
    bound: float
    changes: float = 0.0

    @property
    def fixed(self) -> float:
        return float(np.linalg.norm([self.radiometer, self.jitter, self.changes]))


def _noise(peak: float, snr: float, nbin: int) -> float:
    return (peak / snr) ** 2 / (2 * nbin)


def predict(
    mean: Array,
    jitter: Array,
    *,
    peak: float,
    snr: float,
    nbin: int,
    pulses: float,
    between: Array | None = None,
    npol: int = 1,
    jones_widths: Array | float = 1.0,
) -> Prediction:
    """For `mean` harmonics and one pulse's `jitter`, at a `snr` of peak over rms.

    That is a factor F (m, 2K) of the covariance F' F. So is the change `between` observations,
    which does not average down. With `npol` = 4, the plain fit has a free Jones matrix, and the
    bound one whose parameters have these rms `jones_widths`.
    The paper's eqs. 8, 9 and 14, and "The bound" in docs/method.md.
    """
    slope, response = parts(derivative(mean, npol)), shift_response(mean, npol)
    free = (parts(jones_directions(mean, npol)).T * jones_widths).T
    noise = _noise(peak, snr, nbin)
    between = jitter[:0] if between is None else between
    factor = np.vstack([jitter / np.sqrt(pulses), between, free])
    _, sizes, axes = np.linalg.svd(factor, full_matrices=False)
    design = np.stack([slope, parts(mean)], 1)
    along = axes @ design
    rest = design - axes.T @ along
    information = along.T @ (along / (sizes**2 + noise)[:, None]) + rest.T @ rest / noise
    bound = float(np.sqrt(np.linalg.inv(information)[0, 0]))
    return Prediction(
        # Negative harmonics double the mean square of the slope.
        effective_width=float(peak / np.sqrt(2 * slope @ slope)),
        radiometer=float(np.sqrt(noise * response @ response)),
        jitter=float(np.linalg.norm(jitter @ response) / np.sqrt(pulses)),
        bound=bound,
        changes=float(np.linalg.norm(between @ response)),
    )


def _factor(level: Level, slope: Array, unseen: float) -> Array:
    """Of the covariance of the band's mean profile, with a shift of variance `unseen`."""
    modes = level.patterns[:, :1] * level.shapes[level.indices] - level.couplings[:, :1] * slope
    return parts(
        np.vstack([np.sqrt(level.variances)[:, None] * modes, np.sqrt(max(unseen, 0)) * slope])
    )


def _peak(model: ShapeModel) -> float:
    return float(synthesize(model.intensity, model.nbin).max() + model.flux)


def predict_from_model(training: Training, *, snr: float, nbin: int, pulses: float) -> Prediction:
    model = training.model
    length = np.array([pulses])
    noise = np.array(_noise(_peak(model), snr, nbin))
    jitter, left = (
        (
            model.excess(method, length)[:, 0, 0]
            + model.calibration.for_brighter(method, noise, length)
        )[0]
        for method in ("FDM", "GTM")
    )
    between = _factor(model.changes, model.slope, model.allowance[0, 0] + model.coupling_variance)
    known = model.polarisation
    errors = predict(
        model.mean,
        _factor(model.jitter, model.slope, left * pulses),
        peak=_peak(model),
        snr=snr,
        nbin=nbin,
        pulses=pulses,
        between=between * np.sqrt(model.growth(length)),
        npol=model.npol,
        jones_widths=np.minimum(known.widths, 1) if known.has_prior(length) else 1.0,
    )
    errors = replace(errors, jitter=float(jitter) ** 0.5)
    return errors if model.corrects else replace(errors, bound=errors.fixed)


def trained_snr(training: Training) -> float:
    """That of a typical training profile, as peak over rms."""
    model = training.model
    unit = np.sqrt(_noise(_peak(model), 1.0, model.nbin) / power(model.slope))
    return float(unit / np.median(training.held_out.radiometer))


def predict_length(training: Training, pulses: float) -> Prediction:
    """For data like the training set's, but integrated over this many pulses."""
    snr, nbin = trained_snr(training) * np.sqrt(pulses / training.model.pulses), training.model.nbin
    return predict_from_model(training, snr=snr, nbin=nbin, pulses=pulses)


def stokes_errors(training: Training) -> Array:
    """Those of a whole observation: from total intensity alone, and from four polarisations.

    The first has the leakage of the boosts that were measured.
    """
    model, pulses, widths = training.model, training.observation_pulses, training.stokes.widths
    snr = trained_snr(training) * np.sqrt(pulses / model.pulses)
    # Faraday rotation mixes the first two.
    boosts = (
        np.sqrt([*[np.mean(widths[:2] ** 2)] * 2, widths[2] ** 2]) if len(widths) else np.zeros(3)
    )
    leakage = parts(jones_directions(model.mean, model.npol)[:3] * boosts[:, None])
    jitter = _factor(model.jitter, model.slope, model.jitter.excess[GTM, 0, 0])
    between = np.vstack([_factor(model.changes, model.slope, model.allowance[0, 0]), leakage])
    jitter, between = (parts(from_parts(factor)[:, :: model.npol]) for factor in (jitter, between))
    intensity = predict(
        model.intensity,
        jitter,
        between=between,
        peak=_peak(model),
        snr=snr,
        nbin=model.nbin,
        pulses=pulses,
    )
    return np.array([intensity.bound, predict_length(training, pulses).bound])
