"""Figures against phase and frequency."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.template import Template
from pint_jitter.output.plots import panels

_SHOWN_BINS = (
    256  # of residuals, which are averaged down to about this many so that faint ones show
)


def on_pulse(intensity: Array) -> tuple[Array, Array]:
    """The bins around a pulse, in order and with a margin, and their phases."""
    nbin = len(intensity)
    bins = np.arange(nbin) - nbin // 2 + int(intensity.argmax())
    above = intensity[bins % nbin] - np.median(intensity)
    first, last = np.flatnonzero(above >= 0.02 * above.max())[[0, -1]]
    margin = (last - first) // 3 + 2
    bins = bins[max(first - margin, 0) : last + margin + 1]
    return bins % nbin, (bins + 0.5) / nbin


def image(axis: Any, phases: Array, frequencies_mhz: Array, values: Array, label: str) -> None:
    """Signed values (frequencies, phases), or positive ones, with a colour bar."""
    limit = float(np.abs(values).max()) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if len(frequencies_mhz) == 1:
        frequencies_mhz, values = frequencies_mhz + np.array([-0.5, 0.5]), values.repeat(2, 0)
    mesh = axis.pcolormesh(phases, frequencies_mhz, values, rasterized=True, **style)
    axis.figure.colorbar(mesh, ax=axis, label=label)


def draw(template: Template, frequencies_mhz: Array, residuals: Array) -> Figure:
    """For each polarisation: some channels, all of them, and the residuals over their noise."""
    figure, axes = panels(template.npol, 3, 13, 3.8 if template.npol == 1 else 11, sharex=True)
    kept = template.weights > 0
    bins, phases = on_pulse(template.profiles[kept].mean(0))
    stokes = (template.stokes / template.profiles.max(1)[:, None, None])[kept][..., bins]
    frequencies, step = template.frequencies_mhz[kept], -(-len(bins) // _SHOWN_BINS)
    starts = np.arange(0, len(bins) - step + 1, step)
    coarse = np.add.reduceat(residuals[..., bins[: starts[-1] + step]], starts, -1) / np.sqrt(step)
    shown = np.unique([0, len(stokes) // 2, len(stokes) - 1])
    for row, name in enumerate("IQUV" if template.npol > 1 else ["Intensity"]):
        curves, whole, left = axes[3 * row : 3 * row + 3]
        for channel in shown:
            curves.plot(phases, stokes[channel, row], label=f"{frequencies[channel]:.0f} MHz")
        curves.set_ylabel(f"{name} / peak")
        image(whole, phases, frequencies, stokes[:, row], f"{name} / peak")
        image(left, phases[starts + step // 2], frequencies_mhz, coarse[:, row], "Residual / noise")
        whole.set_ylabel("Frequency (MHz)")
    axes[0].legend(frameon=False)
    for top, bottom, title in zip(
        axes[:3], axes[-3:], ("Profiles", "Portrait", "Data less portrait"), strict=True
    ):
        top.set_title(title)
        bottom.set_xlabel("Phase (turns)")
    return figure
