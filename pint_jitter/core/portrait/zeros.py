"""Choose a portrait's zeros of phase and of DM, which the data alone leave open."""

from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.portrait.stack import SmoothPortrait, Stack
from pint_jitter.core.shapes.fourier import TWO_PI, derivative, power, wrap
from pint_jitter.core.timing.plain.fixed import fit_fixed
from pint_jitter.core.timing.plain.matrix import template_shifts
from pint_jitter.core.timing.plain.wideband import Line

# Of the pulse's width across the band. No profile evolves enough to hide a DM that is so far off.
_WRONG_HEADER = 1.0
_LEAST_LIKENESS = 0.7  # a correlation; two profiles of one pulsar in neighbouring bands have more


@dataclass(frozen=True)
class Zeros:
    """The portrait is made later by `delay` turns and by an offset of `dm`, as the texts say."""

    delay: float
    dm: float
    of_phase: str
    of_dm: str


def own_zeros(portrait: SmoothPortrait, stack: Stack, dm_delays: Array) -> Zeros:
    """A typical epoch gets no shift, and its header's DM if evolution could hide another.

    `dm_delays` span the band.
    """
    delays = np.array(stack.delays)
    centre = np.angle(np.exp(1j * TWO_PI * delays).sum()) / TWO_PI
    delay = float(centre + np.median(wrap(delays - centre)))
    of_phase = "the median epoch has a shift of zero at the centre frequency"
    offset = float(np.median(stack.dms) - np.median(stack.header_dms))
    if len(portrait.terms) == 1:
        return Zeros(delay, 0.0, of_phase, "the channels line up, as the profile does not evolve")
    intensity = portrait.terms[0, :: portrait.npol]
    width = np.sqrt(power(intensity) / power(derivative(intensity)))
    if abs(offset) * np.ptp(dm_delays) > _WRONG_HEADER * width:
        return Zeros(
            delay, 0.0, of_phase, "the channels line up, which at the headers' they do not"
        )
    return Zeros(delay, offset, of_phase, "the median epoch has the median DM of the headers")


def tied_zeros(
    shapes: Array, others: Array, noise: Array, dm_delays: Array, npol: int, name: str
) -> Zeros:
    """Those of another template, which is `others` where the portrait's is `shapes`.

    The profiles (channels, K) that the two time then have the same weighted line in `dm_delays`.
    The weights are those of the other's TOAs: a typical profile's `noise`, and what it fits badly.
    """
    count = min(shapes.shape[1], others.shape[1])
    shapes, others = shapes[:, :count], others[:, :count]
    ours, theirs = shapes[:, ::npol], others[:, ::npol]
    fit = fit_fixed(ours, theirs)
    scales, weights = fit.amplitude, 1 / (noise + fit.noise)
    likeness = np.average(scales * np.sqrt(power(theirs) / power(ours)), weights=weights)
    if likeness < _LEAST_LIKENESS:
        raise JitterError(
            f"it is too unlike these profiles to tie to: they correlate by {likeness:.2f}"
        )
    order = np.argsort(dm_delays)
    shifts = np.empty(len(order))
    shifts[order] = np.unwrap(template_shifts(shapes, others, npol)[order], period=1)
    line = Line(-shifts, weights * power(derivative(ours)), dm_delays)
    text = f"tied to {name}"
    return Zeros(
        float(line.for_delay(0.0) @ line.delays), float(line.for_dm @ line.delays), text, text
    )
