"""Fit a delay and a DM to the channels of one sub-integration.

See "Method" in docs/wideband.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.fourier import (
    TWO_PI,
    advance,
    derivative,
    dot,
    from_parts,
    parts,
    phasors,
    power,
    synthesize,
    wavenumbers,
    wrap,
)
from pint_jitter.core.timing.plain.faint import FaintRuns
from pint_jitter.core.timing.plain.fixed import CURVATURE_SNR, DETECTION_SNR, RESIDUAL_FLOOR

_MAX_STEPS, _SETTLED = 20, 0.01  # of a channel's error; a clear band needs about three steps
_OFF_THE_LINE = 5  # errors; a channel also a pulse's width off has locked onto another peak
# The search uses the harmonics that hold this share of the power, within these limits.
_SEARCH_POWER, _SEARCH_HARMONICS = 0.9, (4, 32)
_MOST_TRIALS = 2048  # on each side of the header's DM, which bounds the time
_MOST_SNR = 10  # that a channel counts for in the search, so that its grid decides nothing
# A DM that is n turns from the header's across the band has a prior of (these turns + n)^-index.
_PRIOR_TURNS, _PRIOR_INDEX = 0.02, 3
_MOST_DOUBT = 1e-3  # the chance of another DM, at which none is given


@dataclass(frozen=True)
class Line:
    """A weighted line through the channels' `delays`, against their `dm_delays`.

    Those are what one unit of DM would add, and all are in turns. Whatever is linear in the delays
    comes as their coefficients, so that any covariance can be carried through. Through one
    frequency, the line is level. The fit allows for any `shared` errors (channels, k).
    """

    delays: Array
    weights: Array
    dm_delays: Array
    shared: Array | None = None

    def _weighted(self, values: Array) -> Array:
        """Times the inverse of the covariance, by Woodbury's identity."""
        if self.shared is None:
            return self.weights * values
        columns = self.shared * self.weights[:, None]
        inner = np.eye(columns.shape[1]) + self.shared.T @ columns
        return self.weights * values - columns @ np.linalg.solve(inner, values @ columns)

    @cached_property
    def _for_mean(self) -> Array:
        weights = self._weighted(np.ones(len(self.weights)))
        return weights / weights.sum()

    @cached_property
    def centre(self) -> float:
        """Where the errors of the delay and of the DM are independent."""
        return float(self._for_mean @ self.dm_delays)

    @cached_property
    def has_dm(self) -> bool:
        return len(np.unique(self.dm_delays[self.weights > 0])) > 1

    @cached_property
    def for_dm(self) -> Array:
        if not self.has_dm:
            return np.zeros(len(self.dm_delays))
        moments = self._weighted(self.dm_delays - self.centre)
        return moments / (moments @ (self.dm_delays - self.centre))

    def for_delay(self, dm_delay: float) -> Array:
        return self._for_mean + (dm_delay - self.centre) * self.for_dm

    def variance(self, coefficients: Array) -> float:
        """Without the shared errors."""
        used = self.weights > 0
        return float(np.sum(coefficients[used] ** 2 / self.weights[used]))

    @property
    def fitted(self) -> Array:
        mean = self._for_mean @ self.delays
        return mean + (self.dm_delays - self.centre) * (self.for_dm @ self.delays)

    @property
    def goodness(self) -> float:
        freedom = max(np.count_nonzero(self.weights) - 2, 1)
        residuals = self.delays - self.fitted
        return float(self._weighted(residuals) @ residuals / freedom)


@dataclass(frozen=True)
class Search:
    """The channels' `delays` on the likeliest line, and the `chances` of offsets `dms`."""

    delays: Array
    dms: Array
    chances: Array


class Channels:
    """Each channel's own `delays` and `errors`, and its correlation about that delay.

    `aligned` (channels, K) are the profiles at their plain shifts, and `template` their templates.
    """

    def __init__(
        self, delays: Array, errors: Array, dm_delays: Array, aligned: Array, template: Array
    ) -> None:
        self.delays, self.errors, self.dm_delays = delays, errors, dm_delays
        norm, total, match = power(template), power(aligned), dot(aligned, template)
        residual = np.maximum(total - match**2 / norm, RESIDUAL_FLOOR * total)
        unit = np.sqrt(norm * residual / (2 * aligned.shape[1] - 2))
        self.cross, self.snr = aligned * np.conj(template) / unit[:, None], match / unit
        self.spectrum = np.sum(np.abs(template) ** 2, 0)
        moments = self.spectrum @ wavenumbers(len(self.spectrum))[:, None] ** [0.0, 2.0, 4.0]
        self.kurtosis = moments[0] * moments[2] / moments[1] ** 2
        self.sharpness = power(derivative(template)) / norm
        self.width, self.bright = self.sharpness**-0.5, self.snr > DETECTION_SNR
        self.runs = FaintRuns(int(np.sum(~self.bright)))

    def without_search(self) -> Array | None:
        """The bright channels' line, if they are most of the band and are all on it."""
        weights = self.bright / self.errors**2
        mean = np.angle(weights @ np.exp(1j * TWO_PI * self.delays)) / TWO_PI
        line = Line(mean + wrap(self.delays - mean), weights, self.dm_delays)
        if self.bright.mean() <= 0.5 or not line.has_dm or self.bright.sum() == 2 < len(weights):
            return None
        off = self.bright * np.abs(line.delays - line.fitted) > self.width
        return None if off.any() else line.fitted

    def search(self) -> Search:
        """Over delay and DM, out to where the channels would alias."""
        held = np.cumsum(self.spectrum) / self.spectrum.sum()
        count = int(np.clip(np.searchsorted(held, _SEARCH_POWER) + 1, *_SEARCH_HARMONICS))
        count = min(count, len(held))
        sizes = np.minimum(self.snr, _MOST_SNR) ** 2 / np.maximum(self.snr, 1)
        sizes = np.where(self.bright, sizes, held[count - 1] ** -0.5)
        cross = advance(self.cross[:, :count], -self.delays) * sizes[:, None]
        # The bright channels make one sum, and each run of faint ones another.
        members = np.zeros((1 + len(self.runs.members), len(cross)))
        members[0, self.bright] = 1
        members[1:, ~self.bright] = self.runs.members
        position = (self.dm_delays - self.dm_delays.mean()) / np.ptp(self.dm_delays)
        reach = min(4 * count * (len(position) - 1), _MOST_TRIALS)
        trials = np.arange(-reach, reach + 1) / (8 * count)
        lags, evidence = [], []
        cells = trials.size * max(cross.size, 16 * count * len(members))
        for part in np.array_split(trials, min(1 + cells // 2**19, len(trials))):
            moved = phasors(np.outer(position, part), count) * cross[:, None]
            summed = from_parts(members @ parts(moved).reshape(len(cross), -1))
            summed = summed.reshape(len(members), len(part), count)
            sums = synthesize(summed.astype(np.complex64), 16 * count) / 2
            scores = sums[0] + self.runs.log_likelihood(sums[1:])
            lags.append(scores.argmax(1) / (16 * count))
            top = scores.max(1)
            evidence.append(top + np.log(np.exp(scores - top[:, None]).sum(1)))
        # Two channels fit every alias alike, and a header is no proof that one of them is right.
        index = _PRIOR_INDEX * (self.bright.sum() != 2)
        logs = np.concatenate(evidence) - index * np.log(_PRIOR_TURNS + np.abs(trials))
        best = logs.argmax()
        delays = wrap(np.concatenate(lags)[best]) + trials[best] * position
        chances = np.exp(logs - np.logaddexp.reduce(logs))
        return Search(delays, trials / np.ptp(self.dm_delays), chances)

    def refit(self, expected: Array) -> tuple[Line, float]:
        """The line, given where the pulse is `expected`, and the band's S/N there.

        Noise can move a weak channel's peak far, so it gives the slope of its correlation instead.
        """
        gaps = wrap(self.delays - expected)
        near = np.abs(gaps) < np.maximum(self.width, _OFF_THE_LINE * self.errors)
        weights = near / self.errors**2
        seen = self.snr.copy()
        amplitudes = near * self.snr
        if (weak := self.snr < CURVATURE_SNR).any():
            cross = advance(self.cross[weak], -gaps[weak])
            seen[weak] = cross.real.sum(1)
            # Noise adds about 1 to a squared S/N.
            amplitudes[weak] = near[weak] * np.sqrt(np.maximum(seen[weak], 1) ** 2 - 1)
            amplitudes[~self.bright] = self.runs.amplitudes(seen[~self.bright])
            bends = amplitudes[weak] * self.sharpness[weak]
            # With four polarisations, a channel's own peak is not quite that of its intensity.
            cross -= self.cross[weak] * self.bright[weak, None]
            slopes = cross.imag @ (TWO_PI * wavenumbers(cross.shape[1]))
            gaps[weak] = -slopes / np.where(bends > 0, bends, np.inf)
            # Noise also changes the curvature, and more so for a pulse with a sharp feature.
            squared = amplitudes[weak] @ amplitudes[weak]
            weights[weak] = amplitudes[weak] * bends * squared / (squared + 2 * self.kurtosis)
        snr = amplitudes @ seen / np.maximum(np.linalg.norm(amplitudes), 1e-300)
        return Line(expected + gaps, weights, self.dm_delays), float(snr)

    def is_unambiguous(self, line: Line, search: Search) -> bool:
        """Whether the search leaves little chance of a DM far from the line's."""
        capped = replace(line, weights=np.minimum(line.weights, _MOST_SNR**2 * self.sharpness))
        reach = _OFF_THE_LINE * capped.variance(capped.for_dm) ** 0.5
        reach += self.width.max() / np.ptp(self.dm_delays)
        far = np.abs(search.dms - line.for_dm @ line.delays) > reach
        return bool(search.chances[far].sum() < _MOST_DOUBT)


def _fit_line(channels: Channels) -> tuple[Line, float] | None:
    expected, search = channels.without_search(), None
    if expected is None:
        search = channels.search()
        expected = search.delays
    for _ in range(_MAX_STEPS):
        line, snr = channels.refit(expected)
        if not line.has_dm:
            return None
        moved, expected = np.abs(line.fitted - expected), line.fitted
        if np.all(moved * np.sqrt(line.weights) < _SETTLED):
            break
    trusted = snr > DETECTION_SNR and (not search or channels.is_unambiguous(line, search))
    return (line, snr) if trusted else None


def fit_dispersion(channels: Channels, *, has_dm: bool = True) -> tuple[Line, float] | None:
    """The line and the band's S/N, or None if there is no pulse to be sure of.

    If the data do not fix the DM, the line has only the brightest channel, whose delay needs none.
    """
    if has_dm and np.ptp(channels.dm_delays) > 0 and (fit := _fit_line(channels)):
        return fit
    if not channels.bright.any():
        return None
    best = channels.snr.argmax()
    weights = (np.arange(len(channels.snr)) == best) / channels.errors**2
    return Line(channels.delays, weights, channels.dm_delays), float(channels.snr[best])
