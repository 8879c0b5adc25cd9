"""Find steps and events in the series of a profile's shape: "Changes of profile" in the manual."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from pint_jitter.common.arrays import Array

_SIGMAS = 6.0  # of a step; a release tries some thousands, with scales that are themselves noisy
_LEAST_POINTS = 10  # to know how a series usually varies
_MAD = 1.4826  # the standard deviation of Gaussian values, over their median size
_LAG = 4  # over which a walk is told from white noise, and a step spoils few differences
_OVER = 0.25  # of an event's greatest size, within which it has ended


@dataclass(frozen=True)
class Change:
    """It begins at the point `first`. An event is over at the `end`, and a step has none."""

    first: int
    end: int | None
    sigmas: float


def _steps(raw: Array, smooth: Array, errors: Array) -> Iterator[tuple[int, float]]:
    """Where each is, and its size in sigma, in a series that is white noise on a random walk.

    Its differences then have a tridiagonal covariance.
    """
    near, far = ((_MAD * np.median(np.abs(raw[lag:] - raw[:-lag]))) ** 2 for lag in (1, _LAG))
    walk = max(far - near, 0) / (_LAG - 1)
    white = np.maximum(errors**2, max(near - walk, 0) / 2) + 1e-12 * np.var(raw) + 1e-300
    beside = np.diag(white[1:-1], 1)
    precision = np.linalg.inv(np.diag(white[1:] + white[:-1] + walk) - beside - beside.T)
    left = np.ones(len(precision), bool)
    while left.any():
        sigmas = np.zeros(len(left))
        sigmas[left] = (precision @ np.diff(smooth))[left] / np.sqrt(np.diag(precision)[left])
        if abs(sigmas[worst := np.abs(sigmas).argmax()]) < _SIGMAS:
            return
        yield int(worst) + 1, abs(float(sigmas[worst]))
        precision -= np.outer(precision[worst], precision[worst]) / precision[worst, worst]
        left[worst] = False


def find_changes(series: Array, errors: Array) -> list[Change]:
    """In any column of `series` (n, columns), in order of time.

    A running median takes out single points, so a change needs two. A step that follows hard on
    one, or that leads back from it, is part of it.
    """
    if len(series) < _LEAST_POINTS:
        return []
    smooth = scipy.ndimage.median_filter(series, (3, 1))
    smooth[[0, -1]] = smooth[[1, -2]]
    steps = [
        step for own in zip(series.T, smooth.T, errors.T, strict=True) for step in _steps(*own)
    ]
    smooth /= np.maximum(
        np.median(np.abs(np.diff(series, axis=0)), 0), 1e-6 * series.std(0) + 1e-300
    )
    changes: list[Change] = []
    away = np.zeros(len(series))
    for first, sigmas in sorted(steps, key=lambda step: (step[0], -step[1])):
        is_during = changes and first <= (changes[-1].end or len(series))
        if is_during and (first <= changes[-1].first + _LAG or away[first] < away[first - 1]):
            continue
        away = np.linalg.norm(smooth - np.median(smooth[max(first - _LAG, 0) : first], 0), axis=1)
        over = np.flatnonzero(away[first:] < _OVER * np.maximum.accumulate(away[first:]))
        changes.append(Change(first, first + int(over[0]) if len(over) else None, sigmas))
    return changes
