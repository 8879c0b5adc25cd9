"""The four simulation figures of Jennings et al."""

from collections.abc import Mapping
from dataclasses import dataclass

from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.model import METHODS
from pint_jitter.output.plots import COLOURS, panels

_SCATTER = "TOA scatter (\N{MICRO SIGN}turns)"
_MARKERS = dict(zip(METHODS, "s^vxo", strict=True))


@dataclass(frozen=True)
class Curve:
    """Simulated values against separation, and a prediction on a finer grid. All in turns."""

    separations: Array
    simulated: Array
    grid: Array
    predicted: Array


def method_figure(cases: Mapping[str, Curve], title: str) -> Figure:
    """A panel for each case, whose `simulated` is (separations, METHODS) beside the bound."""
    figure, axes = panels(1, len(cases), 11, 4, sharey=True)
    for axis, (name, curve) in zip(axes, cases.items(), strict=True):
        axis.plot(curve.grid, 1e6 * curve.predicted, color="black", linewidth=1, label="Bound")
        for method, values in zip(METHODS, curve.simulated.T, strict=True):
            label = "Fixed template" if method == "FDM" else method
            style = {"color": COLOURS[method], "label": label, "markersize": 5}
            axis.plot(curve.separations, 1e6 * values, f"{_MARKERS[method]}:", **style)
        axis.set(title=name, xlabel="Separation (turns)", yscale="log")
    axes[0].set_ylabel(_SCATTER)
    axes[-1].legend(frameon=False, loc="lower right")
    figure.suptitle(title)
    return figure


def jitter_figure(cases: Mapping[str, Mapping[str, Curve]], title: str) -> Figure:
    """A panel for each case, with simulations as points and predictions as lines."""
    figure, axes = panels(1, len(cases), 11 if len(cases) > 1 else 7, 4.2, sharey=True)
    for axis, (name, curves) in zip(axes, cases.items(), strict=True):
        for label, curve in curves.items():
            (line,) = axis.plot(curve.grid, 1e6 * curve.predicted, linewidth=1, label=label)
            points = curve.separations, 1e6 * curve.simulated
            axis.plot(*points, "o", color=line.get_color(), markersize=4)
        axis.set(title=name, xlabel="Spacing (turns)", yscale="log")
    axes[0].set_ylabel(_SCATTER)
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside right center")
    figure.suptitle(title)
    return figure
