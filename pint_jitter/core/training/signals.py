"""The signals that a timing model may lack, and shapes that could be taken for them."""

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.trend import Projection
from pint_jitter.core.shapes.fourier import TWO_PI
from pint_jitter.core.training.likelihood import fit_couplings

_HARMONICS = 30  # of the span, as in timing arrays' noise models
_MOST_SINUSOIDS = 3  # a year, half a year and an orbit; each takes a flag on every tim line
_CHANCE = 1e-3  # that noise passes for a sinusoid
_STRONG_EVIDENCE = 3.0  # for one over red noise: the log of a Bayes factor (Kass and Raftery)
_OVERSAMPLING = 4  # of the periodogram, so that a peak is within an eighth of a cycle of a trial


def waves(times: Array, frequencies: Array) -> Array:
    """A sine and a cosine for each frequency in turn."""
    angles = TWO_PI * np.outer(times, frequencies)
    return np.stack([np.sin(angles), np.cos(angles)], -1).reshape(len(times), -1)


def drifting(times: Array, frequency: float) -> Array:
    """A sinusoid's columns, and two more that make up for an error in its frequency."""
    columns = waves(times, np.array([frequency]))
    return np.hstack([columns, columns * (times - times.mean())[:, None]])


def quadratic(times: Array) -> Array:
    return (times - times.mean())[:, None] ** np.arange(3)


def red_terms(times: Array, size: float, freedom: float) -> Array:
    """They take at most half of the `freedom`, or white noise could not be told from them."""
    harmonics = min(_HARMONICS, max(round(freedom / 4), 1))
    return size * waves(times, np.arange(1, harmonics + 1) / (np.ptp(times) or 1))


def without_fast_noise(times: Array, amplitudes: Array, variances: Array, prior: Array) -> Array:
    """Amplitudes (n, m) of these posterior `variances`, filtered again in time.

    Their `prior` took each observation alone. If a shape changes slowly, all that red noise leaves
    of it is then noise, and a fit would be sure that its coupling is zero.
    """
    if not amplitudes.size:
        return amplitudes
    noise = variances * np.maximum(1 - variances / prior, 1e-9)
    weights = 1 / np.maximum(noise.sum(1), np.median(noise.sum(1)))
    red = red_terms(times, 1.0, len(times))
    slow = Projection(np.hstack([quadratic(times), red]), weights)
    shares, freedom = weights * slow.freedom, slow.freedom.sum()
    unit = np.sqrt(shares @ noise)
    fast = slow.whitened(amplitudes) / unit
    seen, axes = np.linalg.eigh(fast.T @ fast)
    if_white = (shares @ (prior - variances) / unit**2) @ axes**2
    doubt = 2 * np.sqrt(2 * len(seen) / freedom) / if_white
    real = (1 - 1 / np.maximum(seen, 1) + doubt) / np.maximum(1 - 1 / if_white, 1e-9)
    filtered, flat = amplitudes.copy(), Projection(quadratic(times), weights)
    for axis, kept in zip(axes.T[real < 1], real[real < 1], strict=True):
        values = amplitudes / unit @ axis
        terms = red * np.std(flat.remove(values))
        left = flat.whitened(values)
        found = fit_couplings(left, fast[:, :0], flat.freedom.sum(), flat.whitened(terms))
        smooth = Projection(quadratic(times), weights / found.scale, terms * found.prior)
        filtered -= np.outer((1 - kept) * smooth.remove(values), axis * unit)
    return filtered


def find_sinusoid(times: Array, values: Array, nuisance: Projection, likely: Array) -> float:
    """The frequency of one that stands out from the red noise in `values`, or 0.

    It is one of the `likely` ones, or the highest peak of the periodogram.
    """
    span, left, freedom = np.ptp(times), nuisance.whitened(values), nuisance.freedom.sum()
    if not span:
        return 0.0

    def share_left(frequency: float) -> float:
        columns = nuisance.whitened(waves(times, np.array([frequency])))
        return float(
            np.sum(Projection(columns, np.ones(len(left))).remove(left) ** 2) / (left @ left)
        )

    trials = np.arange(2 * _OVERSAMPLING, _OVERSAMPLING * len(times) / 2) / (_OVERSAMPLING * span)
    pieces = np.array_split(trials, len(trials) // 256 + 1)
    powers = [scipy.signal.lombscargle(times - times[0], left, TWO_PI * f) for f in pieces]
    peak, step = trials[np.concatenate(powers).argmax()], trials[1] - trials[0]
    peak += (
        step
        * scipy.optimize.minimize_scalar(
            lambda steps: share_left(peak + steps * step), bounds=(-1, 1)
        ).x
    )
    needed = np.log(len(times) / _CHANCE)
    for frequency in (*likely, peak):
        if share_left(frequency) < np.exp(-2 * needed / max(freedom - 2, 1)):
            size = float(np.std(nuisance.remove(values)))
            line = nuisance.whitened(size * waves(times, np.array([frequency])))
            red = nuisance.whitened(red_terms(times, size, freedom))
            if fit_couplings(left, line, freedom, red).evidence > _STRONG_EVIDENCE:
                return float(frequency)
    return 0.0


def periodic_shapes(
    times: Array, amplitudes: Array, likely: Array, most: int
) -> list[tuple[float, Array]]:
    """The frequency and the coefficients (2, m) of the sinusoids in `amplitudes` (n, m)."""
    found: list[tuple[float, Array]] = []
    known = quadratic(times)
    for values in amplitudes.T:
        while len(found) < min(most, _MOST_SINUSOIDS):
            nuisance = Projection(known, np.ones(len(times)))
            if not (frequency := find_sinusoid(times, values, nuisance, likely)):
                break
            columns = nuisance.remove(waves(times, np.array([frequency])))
            found.append((frequency, np.linalg.lstsq(columns, amplitudes)[0]))
            known = np.hstack([known, drifting(times, frequency)])
    return found
