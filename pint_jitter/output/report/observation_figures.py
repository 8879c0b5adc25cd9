"""The report's figures of whole observations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.prediction import predict_length
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.output.plots import MICROSECONDS, panels
from pint_jitter.output.report.jitter_figures import SHOWN_SHAPES, before_and_after


def amplitudes(training: Training) -> Figure:
    found, variances = training.observations, training.model.changes.shape_variances[:SHOWN_SHAPES]
    figure, axes = panels(len(variances), 1, 10, 1 + 1.2 * len(variances), sharex=True)
    outside = found.misfits > MISFIT_LIMIT
    for number, axis in enumerate(axes):
        sizes = found.amplitudes[:, number] / np.sqrt(variances[number])
        axis.plot(found.times[~outside], sizes[~outside], ".", color=f"C{number}", markersize=4)
        axis.plot(found.times[outside], sizes[outside], "x", color="black")
        axis.set_ylabel(f"Shape {number + 1} / rms")
    axes[-1].set_xlabel("MJD")
    axes[-1].ticklabel_format(useOffset=False)
    return figure


def residuals(training: Training, period_us: float) -> Figure:
    fit, (figure, axes) = training.observations, panels(2, 1, 10, 4.5, sharex=True, sharey=True)
    for axis, (column, name, colour) in zip(axes, before_and_after(training), strict=True):
        values = period_us * fit.residuals[:, column]
        axis.plot(fit.times, values, ".", color=colour, markersize=4)
        title = f"{name}: {period_us * fit.scores.scatter[column]:.4g} {MICROSECONDS}"
        axis.set(title=title, ylabel=f"Residual ({MICROSECONDS})")
    axes[-1].set_xlabel("MJD")
    axes[-1].ticklabel_format(useOffset=False)
    return figure


def errors_by_length(training: Training, period_s: float, seconds: float) -> Figure:
    figure, (axis,) = panels(1, 1, 10, 3.2)
    trained = training.model.pulses * period_s
    lengths = np.geomspace(min(trained, seconds) / 2, 4 * max(trained, seconds, 900), 16)
    found = [predict_length(training, length / period_s) for length in lengths]
    curves = 1e6 * period_s * np.array([(errors.fixed, errors.bound) for errors in found]).T
    for curve, (_, name, colour) in zip(curves, before_and_after(training), strict=True):
        axis.loglog(lengths, curve, color=colour, label=name)
    axis.axvline(seconds, color="black", linestyle="--")
    axis.set(xlabel="Integration time (s)", ylabel=f"Error ({MICROSECONDS})")
    axis.legend(frameon=False)
    return figure


def calibration(mjds: Array, transformations: Array) -> Figure:
    figure, (top, bottom) = panels(2, 1, 10, 4.5, sharex=True)
    for number, name in enumerate("QUV"):
        style: dict[str, Any] = {"color": f"C{number}", "markersize": 4, "label": name}
        top.plot(mjds, 100 * transformations[:, number], ".", **style)
        bottom.plot(mjds, np.degrees(transformations[:, 3 + number]), ".", **style)
    top.set_ylabel("Boost (%)")
    bottom.set(xlabel="MJD", ylabel="Rotation (degrees)")
    bottom.ticklabel_format(useOffset=False)
    figure.legend(*top.get_legend_handles_labels(), frameon=False, loc="outside right center")
    return figure
