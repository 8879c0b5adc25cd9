"""The report's figures of what changes across the band."""

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import synthesize
from pint_jitter.core.shapes.model import Level, ShapeModel
from pint_jitter.output.plots import COLOURS, panels
from pint_jitter.output.portrait_plot import image, on_pulse

_SHOWN_SHAPES, _POINTS = 2, 65


def _frequencies(model: ShapeModel) -> Array:
    return np.linspace(model.polynomials.low_mhz, model.polynomials.high_mhz, _POINTS)


def shapes(model: ShapeModel, varying: Level, pulses: float) -> Figure:
    """The two strongest patterns of each leading shape, in total intensity and at their rms."""
    count, frequencies = min(len(varying.shapes), _SHOWN_SHAPES), _frequencies(model)
    figure, axes = panels(count, 2, 10, 0.5 + 2.5 * count, sharex=True, sharey=True)
    mean = synthesize(model.intensity, model.nbin)
    bins, phases = on_pulse(mean)
    curves = synthesize(varying.shapes[:, :: model.npol], model.nbin)[:, bins] / np.ptp(mean)
    across = model.polynomials.at(frequencies, varying.patterns.shape[1]) @ varying.patterns.T
    across *= np.sqrt(varying.variances / pulses) * np.sign(across[0])
    for place, axis in enumerate(axes):
        number, pattern = divmod(place, 2)
        modes = np.flatnonzero(varying.indices == number)[::-1]
        gains = across[:, modes[pattern : pattern + 1]].sum(1)
        image(axis, phases, frequencies, 100 * np.outer(gains, curves[number]), "% of the peak")
        axis.set_title(f"Shape {number + 1}, pattern {pattern + 1}")
    for axis in axes[::2]:
        axis.set_ylabel("Frequency (MHz)")
    for axis in axes[-2:]:
        axis.set_xlabel("Phase (turns)")
    return figure


def correlations(model: ShapeModel) -> Figure:
    """Between two channels that lie evenly about the band's centre."""
    figure, (axis,) = panels(1, 1, 10, 3.2)
    frequencies, half = _frequencies(model), _POINTS // 2
    weights = model.polynomials.at(frequencies, model.terms)
    jitter, changes = (level.padded(model.terms) for level in (model.jitter, model.changes))
    between = "Jitter and changes" if model.scrunched else "Changes between observations"
    covariances = {
        "Jitter: plain TOAs": model.excess("FDM", np.array([model.pulses]))[0],
        "Jitter: shapes": jitter.band_covariance * len(jitter.shapes),
        f"{between}: plain TOAs": changes.shift_covariance + model.allowance,
        f"{between}: shapes": changes.band_covariance * len(changes.shapes),
    }
    colours = COLOURS["FDM"], COLOURS["GTM"]
    for number, (name, covariance) in enumerate(covariances.items()):
        if covariance.any():
            between_channels = weights @ covariance @ weights.T
            sizes = np.sqrt(np.maximum(np.diag(between_channels), 1e-300))
            values = np.diag(between_channels[::-1]) / (sizes * sizes[::-1])
            separations = (frequencies - frequencies[::-1])[half:]
            style = "-" if name.endswith("TOAs") else "--"
            axis.plot(
                separations,
                values[half:].clip(-1, 1),
                style,
                color=colours[number // 2],
                label=name,
            )
    axis.set(xlabel="Separation (MHz)", ylabel="Correlation")
    axis.legend(frameon=False)
    return figure
