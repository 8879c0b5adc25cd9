"""Fit a delay and a DM to the channels of one sub-integration.

See "Wideband TOAs" in docs/method.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.fourier import (
    TWO_PI,
    advance,
    derivative,
    dot,
    phasors,
    power,
    synthesize,
    wavenumbers,
    wrap,
)
from pint_jitter.core.timing.fixed import DETECTION_SNR, RESIDUAL_FLOOR

_MAX_STEPS, _SETTLED = 20, 0.01  # of a channel's error; a clear band needs about three steps
_OFF_THE_LINE = 5  # errors; a channel also a pulse's width off has locked onto another peak
# The search uses the harmonics that hold this share of the power, within these limits.
_SEARCH_POWER, _SEARCH_HARMONICS = 0.9, (4, 32)
_MOST_TRIALS = 2048  # on each side of the header's DM, which bounds the time
_MOST_SNR = 10  # that a channel counts for in the search, so that its grid decides nothing
_PRIOR_INDEX = 3  # a DM that is n turns off across the band is (1 + n) to this power less likely
_NEIGHBOURS = 9  # faint channels share an amplitude with at least this many, which fix it to 30%
_LEAST_SNR = 0.3  # that a faint channel is taken to have


@dataclass(frozen=True)
class Line:
    """A weighted line through the channels' `delays`, against their `levers`.

    Delays are in turns, and levers in turns for each unit of DM. Whatever is linear in the delays
    comes as their coefficients, so that any covariance can be carried through.
    """

    delays: Array
    weights: Array
    levers: Array

    @cached_property
    def centre(self) -> float:
        return float(self.weights @ self.levers / self.weights.sum())

    @cached_property
    def for_dm(self) -> Array:
        moments = self.weights * (self.levers - self.centre)
        return moments / (moments @ (self.levers - self.centre))

    def for_delay(self, lever: float) -> Array:
        return self.weights / self.weights.sum() + (lever - self.centre) * self.for_dm

    def variance(self, coefficients: Array) -> float:
        used = self.weights > 0
        return float(np.sum(coefficients[used] ** 2 / self.weights[used]))

    @property
    def fitted(self) -> Array:
        mean = self.weights @ self.delays / self.weights.sum()
        return mean + (self.levers - self.centre) * (self.for_dm @ self.delays)

    @property
    def goodness(self) -> float:
        freedom = max(np.count_nonzero(self.weights) - 2, 1)
        return float(self.weights @ (self.delays - self.fitted) ** 2 / freedom)


class Channels:
    """Each channel's own `delays` and `errors`, and its correlation about that delay.

    `aligned` (channels, K) are the profiles at their plain shifts, and `template` their templates.
    """

    def __init__(
        self, delays: Array, errors: Array, levers: Array, aligned: Array, template: Array
    ) -> None:
        self.delays, self.errors, self.levers = delays, errors, levers
        norm, total, match = power(template), power(aligned), dot(aligned, template)
        residual = np.maximum(total - match**2 / norm, RESIDUAL_FLOOR * total)
        unit = np.sqrt(norm * residual / (2 * aligned.shape[1] - 2))
        self.cross, self.snr = aligned * np.conj(template) / unit[:, None], match / unit
        self.spectrum = np.sum(np.abs(template) ** 2, 0)
        self.sharpness = power(derivative(template)) / norm
        self.width, self.bright = self.sharpness**-0.5, self.snr > DETECTION_SNR

    def _line(self, delays: Array, weights: Array) -> Line | None:
        spread = np.count_nonzero(weights) > 1 and np.ptp(self.levers[weights > 0]) > 0
        return Line(delays, weights, self.levers) if spread else None

    def without_search(self) -> Array | None:
        """The bright channels' line, if they are all on it and fix it for the rest."""
        weights = self.bright / self.errors**2
        mean = np.angle(weights @ np.exp(1j * TWO_PI * self.delays)) / TWO_PI
        line = self._line(mean + wrap(self.delays - mean), weights)
        if line is None or np.any(self.bright * np.abs(line.delays - line.fitted) > self.width):
            return None
        ends = (line.variance(line.for_delay(end)) for end in (min(self.levers), max(self.levers)))
        return line.fitted if 3 * max(ends) ** 0.5 < self.width.min() else None

    def search(self) -> Array:
        """The line of the highest summed correlation, out to where the channels would alias."""
        held = np.searchsorted(np.cumsum(self.spectrum), _SEARCH_POWER * self.spectrum.sum())
        count = min(int(np.clip(held + 1, *_SEARCH_HARMONICS)), len(self.spectrum))
        sizes = np.minimum(self.snr, _MOST_SNR) ** 2 / np.maximum(self.snr, 1)
        cross = advance(self.cross[:, :count], -self.delays) * sizes[:, None]
        position = (self.levers - self.levers.mean()) / np.ptp(self.levers)
        reach = min(4 * count * (len(position) - 1), _MOST_TRIALS)
        trials = np.arange(-reach, reach + 1) / (8 * count)
        sums = [
            np.einsum("tck,ck->tk", phasors(np.outer(part, position), count), cross)
            for part in np.array_split(trials, 1 + trials.size * cross.size // 2**19)
        ]
        scores = synthesize(np.vstack(sums), 16 * count) / 2
        scores -= _PRIOR_INDEX * np.log1p(np.abs(trials))[:, None]
        trial, lag = np.unravel_index(scores.argmax(), scores.shape)
        return wrap(np.array(lag / (16 * count))) + trials[trial] * position

    def refit(self, expected: Array) -> tuple[Line | None, float]:
        """The line, given where the pulse is `expected`, and the band's S/N there.

        A faint channel's own peak may be noise, so it gives the slope of its correlation instead.
        """
        gaps = wrap(self.delays - expected)
        near = np.abs(gaps) < np.maximum(self.width, _OFF_THE_LINE * self.errors)
        weights, faint = (self.bright & near) / self.errors**2, ~self.bright
        squared = np.sum(self.snr[self.bright & near] ** 2)
        if faint.any():
            cross, sharpness = advance(self.cross[faint], -gaps[faint]), self.sharpness[faint]
            k, count = TWO_PI * wavenumbers(cross.shape[1]), len(cross)
            apart = np.abs(np.subtract.outer(*2 * [np.arange(count)]))
            beside = apart < max(_NEIGHBOURS, count // 8)
            bend = np.maximum(beside @ (cross.real @ k**2) / beside.sum(1), _LEAST_SNR * sharpness)
            gaps[faint], weights[faint] = -(cross.imag @ k) / bend, bend**2 / sharpness
            squared += max(cross.real.sum(), 0) ** 2 / count
        return self._line(expected + gaps, weights), float(np.sqrt(squared))


def fit_dispersion(channels: Channels) -> tuple[Line, float] | None:
    """The line and the band's S/N, or None if fewer than two frequencies show a pulse."""
    if not np.ptp(channels.levers) > 0:
        return None
    expected = channels.without_search()
    expected = channels.search() if expected is None else expected
    for _ in range(_MAX_STEPS):
        line, snr = channels.refit(expected)
        if line is None:
            return None
        moved, expected = np.abs(line.fitted - expected), line.fitted
        if np.all(moved * np.sqrt(line.weights) < _SETTLED):
            break
    return (line, snr) if line and snr > DETECTION_SNR else None
