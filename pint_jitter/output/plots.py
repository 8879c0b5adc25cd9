"""Figures of TOAs and profiles, and what every figure shares. None needs a display."""

import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.common.atomic import replacing

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = {"FDM": "#d55e00", "SKW": "#e69f00", "PCR": "#009e73", "GML": "#cc79a7", "GTM": "#0072b2"}
MICROSECONDS = "\N{MICRO SIGN}s"


def panels(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def render(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=110)
    return content.getvalue()


def save(figure: Figure, path: str | os.PathLike[str], kind: str = "png") -> None:
    content = render(figure, kind)
    with replacing(path) as file:
        file.write(content)


def difference_plot(template: Array, profile: Array, title: str) -> Figure:
    figure, axes = panels(3, 1, 8, 7, sharex=True)
    phases = (np.arange(len(profile)) + 0.5) / len(profile)
    curves = {"Template": template, "Profile": profile, "Difference": profile - template}
    for axis, (name, values) in zip(axes, curves.items(), strict=True):
        axis.plot(phases, values, color=COLOURS["GTM"], linewidth=0.8)
        axis.set_ylabel(name)
    axes[0].set_title(title.encode("ascii", "backslashreplace").decode(), parse_math=False)
    axes[-1].set(xlabel="Phase (turns), aligned on the template", xlim=(0, 1))
    return figure


def signal_plot(fits: Mapping[str, tuple[Array, Array]], days: Array, signal_us: Array) -> Figure:
    """Each fit's days and delays in microseconds, over the injected signal."""
    figure, axes = panels(len(fits), 1, 8, 5.5, sharex=True, sharey=True)
    colours = COLOURS["FDM"], COLOURS["GTM"]
    for axis, colour, (name, points) in zip(axes, colours, fits.items(), strict=True):
        axis.plot(*points, ".", color=colour, markersize=4, label="TOAs")
        axis.plot(days, signal_us, color="black", linewidth=1, label="Injected signal")
        axis.set(title=name, ylabel=f"Delay ({MICROSECONDS})")
    axes[-1].set_xlabel("Days")
    axes[-1].legend(frameon=False, ncols=2, loc="upper right")
    return figure
