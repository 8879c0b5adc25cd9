"""The figures of a model's report."""

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.fourier import synthesize
from pint_jitter.core.shape import FIXED, GTM
from pint_jitter.core.timing.misfit import MISFIT_LIMIT
from pint_jitter.output.plots import COLOURS, MICROSECONDS, panels

BEFORE_AFTER = ((FIXED, "Fixed template", COLOURS["FDM"]), (GTM, "Corrected", COLOURS["GTM"]))
SHOWN_SHAPES = 4


def _shapes(training: Training, changes: Array, title: str) -> Figure:
    """The template, beside `changes` (shapes, harmonics)."""
    model = training.model
    figure, (left, right) = panels(1, 2, 10, 3.2, sharex=True)
    template = synthesize(training.template, model.nbin)
    template -= template.min()
    # Centre the pulse, so that one at the edge of the turn is not cut in two.
    roll = model.nbin // 2 - int(template.argmax())
    phases = (np.arange(model.nbin) - roll + 0.5) / model.nbin
    left.plot(phases, np.roll(template, roll) / template.max(), color="black")
    left.set(title="Template", xlabel="Phase (turns)", ylabel="Intensity / peak")
    for number, change in enumerate(changes[:SHOWN_SHAPES]):
        curve = np.roll(synthesize(change, model.nbin), roll) / template.max()
        right.plot(phases, curve, linewidth=1.2, label=str(number + 1))
    if len(changes):
        right.legend(frameon=False)
    else:
        right.text(0.5, 0.5, "None above the noise", ha="center", transform=right.transAxes)
    right.set(title=title, xlabel="Phase (turns)", ylabel="Rms change / peak")
    on = phases[np.roll(template - np.median(template), roll) > 0.03 * template.max()]
    margin = 0.5 * np.ptp(on) + 0.01
    left.set_xlim(max(on[0] - margin, phases[0]), min(on[-1] + margin, phases[-1]))
    return figure


def jitter_shapes(training: Training) -> Figure:
    model = training.model
    sizes = np.sqrt(model.components.variances / model.pulses)
    return _shapes(training, sizes[:, None] * model.modes, "Leading components")


def change_shapes(training: Training) -> Figure:
    changes = training.model.changes
    sizes = np.sqrt(changes.variances)
    return _shapes(training, sizes[:, None] * changes.shapes, "Leading changes")


def eigenvalues(training: Training) -> Figure:
    figure, (axis,) = panels(1, 1, 10, 3)
    values = training.spectrum.eigenvalues
    values = values[values > 1e-3]
    axis.semilogy(np.arange(len(values)) + 1, values, "o", color=COLOURS["GTM"], markersize=4)
    axis.axhline(training.spectrum.edge, color="black", linestyle="--", label="Noise edge")
    axis.set(xlabel="Rank", ylabel="Eigenvalue / noise")
    axis.legend(frameon=False)
    return figure


def residuals(training: Training, period_us: float) -> Figure:
    figure, axes = panels(1, 2, 10, 3.2, sharey=True)
    for axis, (column, name, colour) in zip(axes, BEFORE_AFTER, strict=True):
        values = period_us * training.held_out.residuals[:, column]
        axis.plot(values, ".", color=colour, markersize=3)
        scatter = period_us * training.scores.scatter[column]
        axis.set(title=f"{name}: {scatter:.4g} {MICROSECONDS}", xlabel="Sub-integration")
    axes[0].set_ylabel(f"Residual ({MICROSECONDS})")
    return figure


def normalised_errors(training: Training) -> Figure:
    figure, axes = panels(1, 2, 10, 3, sharey=True)
    sizes = training.held_out.residuals / training.held_out.errors
    grid = np.linspace(-5, 5, 201)
    for axis, (column, name, colour) in zip(axes, BEFORE_AFTER, strict=True):
        bins = np.linspace(-5, 5, 41 if len(sizes) > 300 else 21)
        axis.hist(sizes[:, column].clip(-5, 5), bins, density=True, color=colour)
        axis.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1)
        axis.set(title=f"{name}: rms {sizes[:, column].std():.2f}", xlabel="Residual / error")
    axes[0].set_ylabel("Density")
    return figure


def scaling(training: Training, period_s: float) -> Figure:
    figure, (axis,) = panels(1, 1, 10, 3.2)
    found, length = training.scaling, training.model.pulses * period_s
    line = np.array([0.7, 1.5 * max(found.factors[-1], 8)])
    for column, name, colour in BEFORE_AFTER:
        first = 1e6 * period_s * training.scores.scatter[column]
        values = first * np.sqrt(found.ratios[:, column] / found.factors)
        errors = values * found.errors / 2
        axis.errorbar(length * found.factors, values, errors, fmt="o", color=colour, label=name)
        axis.plot(length * line, first / np.sqrt(line), ":", color=colour)
    axis.set(xscale="log", yscale="log", xlabel="Integration time (s)")
    axis.set_ylabel(f"Scatter ({MICROSECONDS})")
    axis.legend(frameon=False)
    return figure


def against_date(mjds: Array, corrections_us: Array, misfits: Array) -> Figure:
    figure, (top, bottom) = panels(2, 1, 10, 4.5, sharex=True)
    start = np.floor(mjds.min())
    days, outside = mjds - start, misfits > MISFIT_LIMIT
    top.plot(days, corrections_us, ".", color=COLOURS["GTM"], markersize=3)
    top.set_ylabel(f"Correction ({MICROSECONDS})")
    bottom.plot(days[~outside], misfits[~outside], ".", color=COLOURS["GTM"], markersize=3)
    bottom.plot(days[outside], misfits[outside], "x", color=COLOURS["FDM"])
    bottom.axhline(MISFIT_LIMIT, color="black", linestyle="--")
    bottom.set(xlabel=f"Days from MJD {start:.0f}", ylabel="Misfit")
    bottom.ticklabel_format(useOffset=False)
    if misfits.max() > 50:
        bottom.set_yscale("symlog", linthresh=10)
    return figure
