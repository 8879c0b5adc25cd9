"""The TOA errors to expect from a mean profile, its jitter covariance and the noise."""

from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.directions import jones_directions, shift_response
from pint_jitter.core.shapes.fourier import derivative, parts, power, synthesize
from pint_jitter.core.shapes.model import ShapeModel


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


def _factor(modes: Array, variances: Array, slope: Array, unseen: float) -> Array:
    """Of the covariance of these modes, and of a shift of variance `unseen` that no shape shows."""
    return np.vstack([np.sqrt(variances)[:, None] * modes, np.sqrt(max(unseen, 0)) * slope])


def _peak(model: ShapeModel) -> float:
    return float(synthesize(model.intensity, model.nbin).max() + model.level)


def predict_from_model(
    training: Training, *, snr: float, nbin: int, pulses: float, further: Array | None = None
) -> Prediction:
    """`further` is a factor of a covariance between observations that the model lacks."""
    model, length, peak = training.model, np.array(pulses), _peak(training.model)
    noise, brighter = np.array(_noise(peak, snr, nbin)), training.extrapolation
    jitter, left = (
        float(model.excess.at(method, length) + brighter.variance(method, noise, length))
        for method in ("FDM", "GTM")
    )
    slope, changes, known = parts(model.slope), model.changes, model.polarisation
    own, lasting, _ = (parts(model.all_modes[block]) for block in model.blocks)
    between = _factor(
        lasting, changes.variances, slope, changes.allowance + model.coupling_variance
    )
    between = between * np.sqrt(changes.growth(length))
    found = predict(
        model.mean,
        _factor(own, model.components.variances, slope, left * pulses),
        peak=peak,
        snr=snr,
        nbin=nbin,
        pulses=pulses,
        between=between if further is None else np.vstack([between, further]),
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


def predict_length(training: Training, pulses: float, further: Array | None = None) -> Prediction:
    """For data like the training set's, but integrated over this many pulses."""
    snr, nbin = trained_snr(training) * np.sqrt(pulses / training.model.pulses), training.model.nbin
    return predict_from_model(training, snr=snr, nbin=nbin, pulses=pulses, further=further)
