"""The figures of a model's report."""

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.fourier import separate, synthesize
from pint_jitter.core.shapes.model import FIXED, GTM
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.output.plots import COLOURS, MICROSECONDS, panels

SHOWN_SHAPES = 4


def before_and_after(training: Training) -> tuple[tuple[int, str, str], ...]:
    """The columns of the plain and the corrected TOAs, with their names and colours."""
    plain = "Matrix matching" if training.model.npol > 1 else "Fixed template"
    return (FIXED, plain, COLOURS["FDM"]), (GTM, "Corrected", COLOURS["GTM"])


def _shapes(training: Training, changes: Array, title: str) -> Figure:
    """The template beside `changes` (shapes, harmonics), with a row for each Stokes parameter."""
    nbin, npol = training.model.nbin, training.model.npol
    figure, axes = panels(npol, 2, 10, 3.2 if npol == 1 else 7.5, sharex=True)
    template = synthesize(separate(training.template, npol), nbin)
    template -= np.median(template[:, template[0] <= np.quantile(template[0], 0.15)], 1)[:, None]
    curves = synthesize(separate(changes[:SHOWN_SHAPES], npol), nbin) / template[0].max()
    # Centre the pulse, so that one at the edge of the turn is not cut in two.
    roll = nbin // 2 - int(template[0].argmax())
    phases = (np.arange(nbin) - roll + 0.5) / nbin
    template, curves = np.roll(template, roll, -1) / template[0].max(), np.roll(curves, roll, -1)
    for row, name in enumerate("IQUV" if npol > 1 else ["Intensity"]):
        left, right = axes[2 * row : 2 * row + 2]
        left.plot(phases, template[row], color="black")
        left.set_ylabel(f"{name} / peak")
        for number, curve in enumerate(curves[:, row]):
            right.plot(phases, curve, linewidth=1.2, label=str(number + 1))
        right.set_ylabel("Rms change / peak")
    if len(changes):
        axes[1].legend(frameon=False)
    else:
        axes[1].text(0.5, 0.5, "None above the noise", ha="center", transform=axes[1].transAxes)
    for top, bottom, name in zip(axes[:2], axes[-2:], ("Template", title), strict=True):
        top.set_title(name)
        bottom.set_xlabel("Phase (turns)")
    on = phases[template[0] - np.median(template[0]) > 0.03]
    margin = 0.5 * np.ptp(on) + 0.01
    left.set_xlim(max(on[0] - margin, phases[0]), min(on[-1] + margin, phases[-1]))
    return figure


def jitter_shapes(training: Training) -> Figure:
    model = training.model
    jitter = model.jitter
    modes = jitter.shapes - jitter.shape_couplings[:, None] * model.slope
    return _shapes(
        training,
        np.sqrt(jitter.shape_variances / model.pulses)[:, None] * modes,
        "Leading components",
    )


def change_shapes(training: Training) -> Figure:
    changes = training.model.changes
    return _shapes(
        training, np.sqrt(changes.shape_variances)[:, None] * changes.shapes, "Leading changes"
    )


def eigenvalues(training: Training) -> Figure:
    figure, (axis,) = panels(1, 1, 10, 3)
    values = training.subints.eigenvalues
    values = values[values > 1e-3]
    axis.semilogy(np.arange(len(values)) + 1, values, "o", color=COLOURS["GTM"], markersize=4)
    axis.axhline(training.subints.edge, color="black", linestyle="--", label="Noise edge")
    axis.set(xlabel="Rank", ylabel="Eigenvalue / noise")
    axis.legend(frameon=False)
    return figure


def residuals(training: Training, period_us: float) -> Figure:
    figure, axes = panels(1, 2, 10, 3.2, sharey=True)
    for axis, (column, name, colour) in zip(axes, before_and_after(training), strict=True):
        values = period_us * training.held_out.residuals[:, column]
        axis.plot(values, ".", color=colour, markersize=3)
        scatter = period_us * training.subints.scores.scatter[column]
        axis.set(title=f"{name}: {scatter:.4g} {MICROSECONDS}", xlabel="Sub-integration")
    axes[0].set_ylabel(f"Residual ({MICROSECONDS})")
    return figure


def normalised_errors(training: Training) -> Figure:
    figure, axes = panels(1, 2, 10, 3, sharey=True)
    sizes = training.held_out.residuals / training.held_out.errors
    grid = np.linspace(-5, 5, 201)
    for axis, (column, name, colour) in zip(axes, before_and_after(training), strict=True):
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
    for column, name, colour in before_and_after(training):
        first = 1e6 * period_s * training.subints.scores.scatter[column]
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
