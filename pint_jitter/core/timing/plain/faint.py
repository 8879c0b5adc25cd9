"""The evidence for a pulse in channels that are too faint to show it one by one.

Scintillation may leave it in all of them, in a part of the band or in none. So they are summed in
runs of three lengths, and each run is either empty or has an amplitude of its own.
"""

import numpy as np

from pint_jitter.common.arrays import Array

_RUNS = 16, 4, 1  # across the band; each divides the one before
_EMPTY, _LARGEST_SNR = 0.75, 8  # the prior: a run is empty, or has any S/N up to about this
_LOG_ODDS = np.log((1 - _EMPTY) / _EMPTY * np.sqrt(2 * np.pi) / _LARGEST_SNR)
_SURE = 0.95  # that a run has a pulse; any less, and noise would pass for information


class FaintRuns:
    """For `count` channels in order of frequency. `labels` give each one's shortest run."""

    def __init__(self, count: int) -> None:
        self.labels = np.arange(count) * _RUNS[0] // max(count, 1)
        self.members = (self.labels == np.arange(_RUNS[0])[:, None]).astype(float)
        self.sizes = self.members.sum(1)

    def _by_length(self, sums: Array) -> list[tuple[Array, Array, Array]]:
        """The runs' amplitudes per channel and log odds of a pulse, and the log likelihood."""
        found = []
        for runs in _RUNS:
            sizes = self.sizes.reshape(runs, -1).sum(1).reshape(runs, *[1] * (sums.ndim - 1))
            totals = np.maximum(sums.reshape(runs, -1, *sums.shape[1:]).sum(1), 0)
            amplitudes = totals / np.maximum(sizes, 1).astype(sums.dtype)
            odds = amplitudes * totals / 2 + float(_LOG_ODDS)
            each = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds))) + float(np.log(_EMPTY))
            found.append((amplitudes, odds, each[sizes.ravel() > 0].sum(0)))
        return found

    def log_likelihood(self, sums: Array) -> Array:
        """Of `sums` (runs, ...) of the channels' S/N over the shortest runs."""
        return np.logaddexp.reduce([total for _, _, total in self._by_length(sums)])

    def amplitudes(self, snr: Array) -> Array:
        """The true S/N to expect of channels that show `snr`, or 0 where there may be no pulse."""
        amplitudes, odds, totals = zip(*self._by_length(self.members @ snr), strict=True)
        shares = np.exp(np.array(totals) - np.logaddexp.reduce(totals))
        lit = [share / (1 + np.exp(-each)) for share, each in zip(shares, odds, strict=True)]
        runs = [self.labels * len(each) // _RUNS[0] for each in lit]
        chance = sum(each[run] for each, run in zip(lit, runs, strict=True))
        mean = sum((p * size)[run] for p, size, run in zip(lit, amplitudes, runs, strict=True))
        mean = np.where(chance > _SURE, mean, 0)
        # The delay and the DM were fitted to these, which added about 2 to their sum of squares.
        return mean * (1 - 2 / np.maximum(mean @ mean, 2))
