"""What held-out shifts say: which are bad, what the errors lack, and what correction gains."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Scores
from pint_jitter.core.gaussian.covariance import fit_covariance
from pint_jitter.core.shapes.model import FIXED, GTM
from pint_jitter.core.training.profiles import Profiles
from pint_jitter.core.training.regression import Regression, ShiftRows, regress
from pint_jitter.core.training.validation import Timed, contiguous_blocks

_WILD_CHANCE = 6e-7  # that a good profile is so far from its prediction: 5 sigma
_TOO_SMALL, _UNLUCKY = 1.5, 1e-3  # errors are too small by the first for this share of models


class Excess(NamedTuple):
    """The `covariance` (terms, terms) that the stated errors lack, and the `error` of that."""

    covariance: Array
    error: Array


def _without_dm(excess: Excess, stated: Array, rows: ShiftRows) -> Excess:
    """No excess may more than double the `stated` variance of a DM. More is the medium's signal.

    A real DM is independent of the rest of the shift, so a part that follows that rest is kept.
    """
    shift = rows.take(rows.profiles.squares).ravel()
    dm = np.linalg.lstsq(rows.roots.reshape(-1, len(stated)), shift)[0]
    line = np.column_stack([dm / np.linalg.norm(dm), np.eye(len(dm))[0]])
    weighted = np.linalg.solve(stated, line)
    measure = np.linalg.solve(line.T @ weighted, weighted.T)[0]
    variance = measure @ stated @ measure
    if measure @ np.add(*excess) @ measure < variance:
        return excess

    def regressed(covariance: Array) -> Array:
        """What measures the part of the DM that the rest does not predict."""
        pull = np.linalg.solve(covariance, line[:, 0])
        return pull / (pull @ line[:, 0])

    whole = excess.covariance + stated
    shrinkage = (measure @ whole @ measure) / (regressed(whole) @ whole @ regressed(whole))
    if len(rows.roots) * np.log(shrinkage) > scipy.special.chdtri(len(dm) - 1, _UNLUCKY):
        measure = regressed(excess.covariance + excess.error / 10 + 1e-6 * stated)
    rest = np.eye(len(dm)) - np.outer(line[:, 0], measure)
    most = (
        np.outer(stated @ measure, stated @ measure) * variance / (measure @ stated @ measure) ** 2
    )
    return Excess(rest @ excess.covariance @ rest.T + most, rest @ excess.error @ rest.T)


@dataclass(frozen=True)
class Residuals:
    """Held-out shifts as `rows`, with `values` and `stated` covariances for each of METHODS."""

    rows: ShiftRows
    values: Array
    stated: Array
    scales: Array

    @classmethod
    def of(cls, profiles: Profiles, timed: Timed, terms: int, scales: Array) -> "Residuals":
        rows = ShiftRows.of(profiles, timed.used / timed.variances[:, GTM], terms)
        reduce = rows.reduce[:, None]
        stated = (
            reduce @ timed.shared @ reduce.mT + reduce * timed.variances[:, :, None] @ reduce.mT
        )
        stated += (
            np.eye(terms)
            - rows.reduce * (timed.variances[:, GTM] * timed.used)[:, None] @ rows.reduce.mT
        )[:, None]
        return cls(rows, np.vecdot(reduce, timed.shifts[:, :, None]), stated, scales)

    def less(self, offsets: Array) -> "Residuals":
        return replace(self, values=self.values - offsets[:, None] * self.rows.roots[:, None, :, 0])

    def fit(self, method: int, good: Array) -> Regression:
        profiles = self.rows.profiles
        rows = replace(self.rows, profiles=replace(profiles, counts=profiles.counts * good))
        return regress(rows, self.values[:, method], lambda _: self.stated[:, method], self.scales)

    def freedom(self, good: Array) -> float:
        return max(
            self.rows.profiles.counts @ good - self.rows.design.shape[-1] / self.values.shape[-1], 1
        )

    def wild(self, fit: Regression, good: Array) -> Array:
        """Those that miss their prediction by far, unless that is the correction's own doing."""
        terms = self.values.shape[-1]
        limit = terms * scipy.special.fdtri(terms, self.freedom(good), 1 - _WILD_CHANCE)
        plain = fit.misses + self.values[:, FIXED] - self.values[:, GTM]
        return (fit.chi2 > limit) & (replace(fit, misses=plain).chi2 > fit.chi2 / 4)

    def excess(self, method: int, good: Array, fitted: int) -> Excess:
        """That of one of METHODS, where so many shapes were `fitted`."""
        fit = self.fit(method, good)
        counts = self.rows.profiles.counts * good
        roots = self.rows.roots * np.sqrt(self.scales)[:, None, None]
        excess = fit_covariance(fit.misses, roots, fit.others, counts, fit.excess, 10)

        def of_one_profile(covariances: Array) -> Array:
            information = np.average(roots.mT @ np.linalg.solve(covariances, roots), 0, counts)
            return np.linalg.inv(information + 1e-6 * information[0, 0] * np.eye(len(excess)))

        whole = of_one_profile(fit.others + roots @ excess @ roots.mT)
        freedom = max(self.freedom(good) - fitted, 2)
        unlucky = freedom / scipy.special.chdtri(freedom, 1 - _UNLUCKY) / _TOO_SMALL**2
        both = Excess(excess + max(unlucky - 1, 0) * whole, np.sqrt(2 / freedom) * whole)
        if len(excess) == 1 or not self.rows.has_red_noise:
            return both
        return _without_dm(both, of_one_profile(self.stated[:, GTM]), self.rows)

    def band_means(self, fit: Regression) -> Array:
        """The residuals (n, METHODS) that the other profiles' fit leaves of each band's mean."""
        return (
            np.column_stack([fit.misses_of(own)[:, 0] for own in self.values.swapaxes(0, 1)])
            / self.rows.roots[:, :1, 0]
        )

    def scores(self, fit: Regression, bad: Array) -> Scores:
        """A large change counts as much as any, and a `bad` profile as its errors or miss allow."""
        roots, profiles = self.rows.roots, self.rows.profiles
        between = self.rows.has_timing_model
        gains = roots[:, 0, 0] ** 2
        usual = np.eye(roots.shape[1]) + roots @ fit.excess @ roots.mT * np.median(self.scales)
        typical = np.maximum(usual[:, 0, 0], np.median(fit.total[:, 0, 0] / gains) * gains)
        widest = np.maximum(fit.total[:, 0, 0] * np.maximum(fit.chi2, 1), typical)
        counts = profiles.counts * np.where(bad, typical / widest, 1)
        scores = _scores(self.band_means(fit), counts * gains / typical, between=between)
        if roots.shape[1] == 1:
            return scores
        line = self.rows.reduce @ np.dstack(
            [np.ones_like(profiles.squares), profiles.squares / profiles.squares.mean()]
        )
        weighted = np.linalg.solve(usual, line)
        covariance = np.linalg.pinv(line.mT @ weighted, 1e-12)
        misses = np.stack([fit.misses_of(own) for own in self.values.swapaxes(0, 1)], 1)
        delays = np.vecdot(misses, (covariance @ weighted.mT)[:, :1])
        after = _scores(delays, counts / covariance[:, 0, 0], between=between)
        return replace(scores, after_dm=np.array([after.ratio[GTM], after.ratio_error[GTM]]))


def _scores(residuals: Array, weights: Array, *, between: bool) -> Scores:
    """The ratio's error comes from a jackknife over contiguous blocks.

    It is that for the very changes that there were `between` observations, since one event is no
    sample of others.
    """
    squares = weights[:, None] * residuals**2 + 1e-300
    plain = np.broadcast_to(squares[:, [FIXED]], squares.shape)
    if between:
        removed = weights[:, None] * (residuals[:, [FIXED]] - residuals) ** 2
        plain = plain - removed + removed.mean(0)
    starts = np.flatnonzero(
        np.diff(contiguous_blocks(len(squares), min(20, len(squares) // 3)), prepend=-1)
    )
    after, before = (each.sum(0) - np.add.reduceat(each, starts) for each in (squares, plain))
    ratios = np.sqrt(after / np.maximum(before, 1e-300))
    scatter = np.sqrt(squares.sum(0) / weights.sum())
    return Scores(scatter, scatter / scatter[FIXED], ratios.std(0) * np.sqrt(len(starts) - 1))
