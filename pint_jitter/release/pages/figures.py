"""The figures that compare a pulsar's plain TOAs with its corrected ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.noise import count_visits
from pint_jitter.output.plots import COLOURS, MICROSECONDS, panels
from pint_jitter.release.summary import OLDER

_YEAR_DAYS, _NEW_YEAR_MJD = 365.2425, 51544
_MOST_HARMONICS, _FREQUENCY_BINS = 100, 16
_GROUP_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")
_OLDER_COLOUR = "#a0a6b0"
_SET_COLOURS = {"plain": COLOURS["FDM"], "corrected": COLOURS["GTM"]}


@dataclass(frozen=True)
class Averages:
    """The mean residual of each observation, less the DM's noise, and less red noise if whitened.

    The first is about a quadratic, which red noise and the spin share. The errors have the fitted
    white noise. `sigmas` is how far off each is in those, and `stated_sigmas` in the tim file's
    own.
    """

    groups: Array
    mjds: Array
    residuals_us: Array
    whitened_us: Array
    errors_us: Array
    sigmas: Array
    stated_sigmas: Array


@dataclass(frozen=True)
class CorrectedTOAs:
    """A row for each. `orbits` count the turns of the orbit, and are NaN where there is none."""

    groups: Array
    observations: Array
    mjds: Array
    orbits: Array
    frequencies_mhz: Array
    corrections_us: Array
    weights: Array


def group_styles(groups: Array, names: Sequence[str]) -> list[tuple[Array, dict[str, Any]]]:
    """The rows of each group, and how to draw them."""
    colours = {OLDER: _OLDER_COLOUR} | dict(zip(names, cycle(_GROUP_COLOURS), strict=False))
    return [
        (groups == name, {"color": colour, "label": name})
        for name, colour in colours.items()
        if name in groups
    ]


def legend(figure: Figure, axis: Any) -> None:
    figure.legend(
        *axis.get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=6
    )


def residuals(sets: Mapping[str, Averages], names: list[str]) -> Figure:
    figure, axes = panels(2, len(sets), 10, 5.5, sharex=True, sharey="row")
    for column, (kind, found) in enumerate(sets.items()):
        for row, values in enumerate((found.residuals_us, found.whitened_us)):
            axis = axes[row * len(sets) + column]
            for own, style in group_styles(found.groups, names):
                points = found.mjds[own], values[own], found.errors_us[own]
                axis.errorbar(*points, fmt=".", markersize=4, elinewidth=0.6, **style)
        axes[column].set_title(kind.capitalize())
        axis.set_xlabel("MJD")
        axis.ticklabel_format(axis="x", useOffset=False)
        axis.locator_params(axis="x", nbins=5)
    axes[0].set_ylabel(f"Residual ({MICROSECONDS})")
    axes[len(sets)].set_ylabel(f"Without red noise ({MICROSECONDS})")
    legend(figure, axes[0])
    return figure


def _means(labels: Array, values: Array, weights: Array) -> Array:
    labels = np.unique(labels, return_inverse=True)[1]
    return np.bincount(labels, weights * values) / np.bincount(labels, weights)


def corrections(found: CorrectedTOAs, names: list[str]) -> Figure:
    figure, axes = panels(2, 2, 10, 5.5, sharey=True)
    for own, style in group_styles(found.groups, names):
        labels, weights, values = (
            found.observations[own],
            found.weights[own],
            found.corrections_us[own],
        )
        mjds, orbits, means = (
            _means(labels, v, weights) for v in (found.mjds[own], found.orbits[own], values)
        )
        for axis, places in zip(
            axes, (mjds, (mjds - _NEW_YEAR_MJD) % _YEAR_DAYS, orbits % 1), strict=False
        ):
            axis.plot(places, means, ".", markersize=4, **style)
        mhz = found.frequencies_mhz[own]
        bins = np.digitize(mhz, np.linspace(mhz.min(), mhz.max(), _FREQUENCY_BINS + 1)[1:-1] + 1e-3)
        # With weights, one bright scintle would set a bin's mean, and look like a bias.
        equal = np.ones(len(mhz))
        centres, means, squares = (_means(bins, v, equal) for v in (mhz, values, values**2))
        spreads = np.sqrt(np.maximum(squares - means**2, 0))
        axes[3].errorbar(centres, means, spreads, fmt="o", markersize=4, elinewidth=0.8, **style)
    for axis, name in zip(
        axes, ("MJD", "Day of the year", "Orbital phase", "Frequency (MHz)"), strict=True
    ):
        axis.set_xlabel(name)
    for axis in axes[::2]:
        axis.set_ylabel(f"Correction ({MICROSECONDS})")
    axes[0].ticklabel_format(axis="x", useOffset=False)
    axes[0].locator_params(axis="x", nbins=5)
    axes[1].set_xlim(0, 366)
    axes[2].set_xlim(0, 1)
    if np.isnan(found.orbits).all():
        axes[2].text(
            0.5, 0.5, "The par file has no orbit", ha="center", transform=axes[2].transAxes
        )
    legend(figure, axes[0])
    return figure


def spectrum(sets: Mapping[str, Averages]) -> Figure:
    """Each sinusoid is fitted by itself, with the same weights in every set."""
    figure, (axis,) = panels(1, 1, 10, 3.4)
    days, weights = sets["plain"].mjds - sets["plain"].mjds.min(), sets["plain"].errors_us ** -2
    weights = np.minimum(weights, np.median(weights))
    count = min(count_visits(days) // 2, _MOST_HARMONICS)
    cycles = np.arange(1, count + 1) / days.max()
    waves = np.exp(2j * np.pi * np.outer(cycles, days)) * weights / weights.sum()
    for kind, found in sets.items():
        left = found.residuals_us - np.average(found.residuals_us, weights=weights)
        white = np.sqrt(2 * weights**2 @ found.errors_us**2) / weights.sum()
        style = {"color": _SET_COLOURS[kind], "linewidth": 1}
        axis.loglog(
            _YEAR_DAYS * cycles,
            np.sqrt(2) * np.abs(waves @ left),
            ".-",
            label=kind.capitalize(),
            **style,
        )
        axis.axhline(white, linestyle="--", **style)
    axis.set(xlabel="Cycles a year", ylabel=f"Rms of a sinusoid ({MICROSECONDS})")
    axis.legend(frameon=False)
    return figure
