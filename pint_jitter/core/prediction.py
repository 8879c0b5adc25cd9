"""The TOA errors to expect from a mean profile, its jitter covariance and the noise."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.directions import jones_directions, shift_response
from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import derivative, parts, power, synthesize
from pint_jitter.core.shape import ShapeModel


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
    npol: int = 1,
    jones_widths: Array | float = 1.0,
) -> Prediction:
    """For `mean` harmonics and one pulse's `covariance` (2K, 2K), at a `snr` of peak over rms.

    The covariance `between` observations does not average down. With `npol` = 4, the plain fit
    has a free Jones matrix, and the bound one whose parameters have these rms `jones_widths`.
    The paper's eqs. 8, 9 and 14, and "The bound" in docs/method.md.
    """
    slope, response = parts(derivative(mean, npol)), shift_response(mean, npol)
    free = parts(jones_directions(mean, npol)).T * jones_widths
    noise = _noise(peak, snr, nbin)
    between = np.zeros_like(covariance) if between is None else between
    values, vectors = np.linalg.eigh(covariance / pulses + between + free @ free.T)
    design = vectors.T @ np.stack([slope, parts(mean)], 1)
    information = design.T @ (design / (np.maximum(values, 0) + noise)[:, None])
    bound = float(np.sqrt(np.linalg.inv(information)[0, 0]))
    return Prediction(
        # Negative harmonics double the mean square of the slope.
        effective_width=float(peak / np.sqrt(2 * slope @ slope)),
        radiometer=float(np.sqrt(noise * response @ response)),
        jitter=float(np.sqrt(max(response @ covariance @ response, 0) / pulses)),
        bound=bound,
        changes=float(np.sqrt(max(response @ between @ response, 0))),
    )


def _covariance(modes: Array, variances: Array, slope: Array, unseen: float) -> Array:
    """That of these modes, and of a shift of variance `unseen` that no shape shows."""
    return (modes.T * variances) @ modes + unseen * np.outer(slope, slope)


def _peak(model: ShapeModel) -> float:
    return float(synthesize(model.intensity, model.nbin).max() + model.level)


def predict_from_model(
    training: Training, *, snr: float, nbin: int, pulses: float, further: Array | float = 0.0
) -> Prediction:
    """`further` is a covariance between observations that the model lacks."""
    model, length, peak = training.model, np.array(pulses), _peak(training.model)
    noise, brighter = np.array(_noise(peak, snr, nbin)), training.extrapolation
    jitter, left = (
        float(model.excess.at(method, length) + brighter.variance(method, noise, length))
        for method in ("FDM", "GTM")
    )
    slope, changes, known = parts(model.slope), model.changes, model.polarisation
    own, lasting, _ = (parts(model.all_modes[block]) for block in model.blocks)
    between = _covariance(lasting, changes.variances, slope, changes.allowance)
    found = predict(
        model.mean,
        _covariance(own, model.components.variances, slope, left * pulses),
        peak=peak,
        snr=snr,
        nbin=nbin,
        pulses=pulses,
        between=between * changes.growth(length) + further,
        npol=model.npol,
        jones_widths=np.minimum(known.widths, 1) if known.has_prior(length) else 1.0,
    )
    found = replace(found, jitter=jitter**0.5)
    return found if model.corrects else replace(found, bound=found.fixed)


def trained_snr(training: Training) -> float:
    """That of a typical training profile, as peak over rms."""
    model = training.model
    unit = np.sqrt(_noise(_peak(model), 1.0, model.nbin) / power(model.slope))
    return float(unit / np.median(training.held_out.radiometer))


def predict_length(training: Training, pulses: float, further: Array | float = 0.0) -> Prediction:
    """For data like the training set's, but integrated over this many pulses."""
    snr, nbin = trained_snr(training) * np.sqrt(pulses / training.model.pulses), training.model.nbin
    return predict_from_model(training, snr=snr, nbin=nbin, pulses=pulses, further=further)
