"""The TOA errors to expect from a mean profile, its jitter covariance and the noise."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import derivative, parts, synthesize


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
    covariance: Array,
    *,
    peak: float,
    snr: float,
    nbin: int,
    pulses: float,
    between: Array | None = None,
) -> Prediction:
    """For `mean` harmonics and one pulse's `covariance` (2K, 2K), at a `snr` of peak over rms.

    The covariance `between` observations does not average down.
    The paper's eqs. 8, 9 and 14, and "The bound" in docs/method.md.
    """
    slope = parts(derivative(mean))
    sharpness = slope @ slope
    noise = _noise(peak, snr, nbin)
    between = np.zeros_like(covariance) if between is None else between
    values, vectors = np.linalg.eigh(covariance / pulses + between)
    design = vectors.T @ np.stack([slope, parts(mean)], 1)
    information = design.T @ (design / (np.maximum(values, 0) + noise)[:, None])
    bound = float(np.sqrt(np.linalg.inv(information)[0, 0]))
    return Prediction(
        # Negative harmonics double the mean square of the slope.
        effective_width=float(peak / np.sqrt(2 * sharpness)),
        radiometer=float(np.sqrt(noise / sharpness)),
        jitter=float(np.sqrt(max(slope @ covariance @ slope, 0) / pulses) / sharpness),
        bound=bound,
        changes=float(np.sqrt(max(slope @ between @ slope, 0)) / sharpness),
    )


def _covariance(modes: Array, variances: Array, slope: Array, unseen: float) -> Array:
    """That of these modes, and of a shift of variance `unseen` that no shape shows."""
    return (modes.T * variances) @ modes + unseen * np.outer(slope, slope)


def predict_from_model(training: Training, *, snr: float, nbin: int, pulses: float) -> Prediction:
    model, length = training.model, np.array(pulses)
    peak = synthesize(model.mean, model.nbin).max() + model.level
    noise, brighter = np.array(_noise(peak, snr, nbin)), training.extrapolation
    jitter, left = (
        float(model.excess.at(method, length) + brighter.variance(method, noise, length))
        for method in ("FDM", "GTM")
    )
    modes, slope = parts(model.all_modes), parts(derivative(model.mean))
    changes, count = model.changes, len(model.components.variances)
    covariance = _covariance(modes[:count], model.components.variances, slope, left * pulses)
    between = _covariance(modes[count:], changes.variances, slope, changes.allowance)
    between *= changes.growth(length)
    found = predict(
        model.mean, covariance, peak=peak, snr=snr, nbin=nbin, pulses=pulses, between=between
    )
    found = replace(found, jitter=jitter**0.5)
    return found if model.corrects else replace(found, bound=found.fixed)


def trained_snr(training: Training) -> float:
    """That of a typical training profile, as peak over rms."""
    model = training.model
    unit = predict_from_model(training, snr=1.0, nbin=model.nbin, pulses=model.pulses)
    return unit.radiometer / float(np.median(training.held_out.radiometer))


def predict_length(training: Training, pulses: float) -> Prediction:
    """For data like the training set's, but integrated over this many pulses."""
    snr = trained_snr(training) * np.sqrt(pulses / training.model.pulses)
    return predict_from_model(training, snr=snr, nbin=training.model.nbin, pulses=pulses)
