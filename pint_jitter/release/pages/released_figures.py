"""The figures of a pulsar's released TOAs, with any older ones, and of its profile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.output.plots import COLOURS, MICROSECONDS, panels
from pint_jitter.release.pages.figures import Averages, group_styles, legend
from pint_jitter.release.shapes import Series
from pint_jitter.release.summary import ProfileChange

_USUAL = 3  # times the median error; points with more are drawn, but do not set the scale


@dataclass(frozen=True)
class Points:
    groups: Array
    places: Array
    values: Array
    errors: Array


def _draw(axis: Any, points: Points, names: Sequence[str], label: str) -> None:
    shown = [np.zeros(1)]
    for own, style in group_styles(points.groups, names):
        values, errors = points.values[own], points.errors[own]
        axis.errorbar(
            points.places[own], values, errors, fmt=".", markersize=4, elinewidth=0.6, **style
        )
        is_usual = errors <= _USUAL * np.median(errors)
        shown += [(values + sign * errors)[is_usual] for sign in (-1, 1)]
    if reach := np.ptp(limits := np.concatenate(shown)):
        axis.set_ylim(limits.min() - reach / 20, limits.max() + reach / 20)
    axis.set_ylabel(label)


def against_time(averages: Averages, dms: Points, names: Sequence[str]) -> Figure:
    figure, axes = panels(3, 1, 10, 7.5, sharex=True)
    rows = {"Residual": averages.residuals_us, "Without red noise": averages.whitened_us}
    for axis, (label, values) in zip(axes, rows.items(), strict=False):
        points = Points(averages.groups, averages.mjds, values, averages.errors_us)
        _draw(axis, points, names, f"{label} ({MICROSECONDS})")
    scaled = Points(dms.groups, dms.places, 1e3 * dms.values, 1e3 * dms.errors)
    _draw(axes[2], scaled, names, "ΔDM (10⁻³ pc cm⁻³)")
    axes[2].set_xlabel("MJD")
    axes[2].ticklabel_format(axis="x", useOffset=False)
    legend(figure, axes[0])
    return figure


def against_frequency(points: Points, names: Sequence[str]) -> Figure:
    figure, (axis,) = panels(1, 1, 10, 3)
    _draw(axis, points, names, f"Mean residual ({MICROSECONDS})")
    axis.axhline(0, color="black", linewidth=0.5)
    axis.set_xlabel("Frequency (MHz)")
    legend(figure, axis)
    return figure


def shapes(series: Series, changes: Sequence[ProfileChange], *, has_model: bool) -> Figure:
    count = series.values.shape[1]
    columns = min(count, 2)
    rows = -(-count // columns)
    figure, axes = panels(rows, columns, 10, 0.6 + 1.4 * rows, sharex=True)
    labels = [
        *(f"Shape {n}" for n in range(1, count)),
        "Misfit" if has_model else "Goodness of fit",
    ]
    for axis, label, values, errors in zip(
        axes, labels, series.values.T, series.errors.T, strict=False
    ):
        axis.errorbar(
            series.mjds, values, errors, fmt=".", markersize=4, elinewidth=0.6, color=COLOURS["GTM"]
        )
        for change in changes:
            axis.axvspan(change.before_mjd, change.first_mjd, color=COLOURS["FDM"], alpha=0.3)
        axis.set_ylabel(label)
    for axis in axes[count:]:
        axis.remove()
    for axis in axes[count - columns : count]:
        axis.set_xlabel("MJD")
        axis.tick_params(labelbottom=True)
        axis.ticklabel_format(axis="x", useOffset=False)
        axis.locator_params(axis="x", nbins=5)
    return figure
