"""Time profiles with models that did not train on them, as `jpat` would."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array, join_rows, take_rows
from pint_jitter.core.shapes.model import METHODS, ShapeModel
from pint_jitter.core.timing.corrected.basis import lay_out_terms
from pint_jitter.core.timing.corrected.estimators import Batch
from pint_jitter.core.timing.corrected.measurement import measure_batch
from pint_jitter.core.timing.plain.matrix import fit_template, template_shifts
from pint_jitter.core.training.mean import expected
from pint_jitter.core.training.profiles import Profiles, frequencies_of, merged

_FOLDS = 10  # the usual choice: each model sees nine tenths of the data
_LARGEST_FOLD = 0.25  # of the profiles; a model without more would understate the gain
_LEAST_REST = 24  # profiles: about what the smallest training set leaves to a fold


def contiguous_blocks(count: int, blocks: int = _FOLDS) -> Array:
    return np.arange(count) * min(blocks, count) // count


def choose_folds(profiles: Profiles, *, whole: bool = False) -> Array:
    """Observations take turns. Unless they must stay `whole`, a few long ones are cut in blocks."""
    _, firsts, which = np.unique(profiles.observations, return_index=True, return_inverse=True)
    folds: Array = (np.argsort(np.argsort(profiles.times[firsts], kind="stable")) % _FOLDS)[which]
    largest = np.bincount(folds).max()
    if largest <= max(_LARGEST_FOLD * len(folds), 1) or (
        whole and len(folds) - largest >= _LEAST_REST
    ):
        return folds
    return contiguous_blocks(len(folds))


@dataclass(frozen=True)
class Timed:
    """`shifts` and `variances` are (n, METHODS, sub-bands), and `shared` has two of the last axis.

    The sub-bands that were `used` have `shares` in the band's mean.
    """

    shifts: Array
    variances: Array
    shared: Array
    used: Array
    shares: Array
    excess_scales: Array
    trusted: Array
    misfits: Array

    def band_means(self) -> tuple[Array, Array]:
        """The shifts (n, METHODS) of each band as a whole, and their variances."""
        shares = (self.shares * self.used)[:, None]
        shares = shares / shares.sum(-1, keepdims=True)
        shared = np.vecdot(shares, np.vecdot(self.shared, shares[:, None]))
        return np.vecdot(shares, self.shifts), np.vecdot(shares**2, self.variances) + shared


def _timed(batch: Batch) -> Timed:
    alone = np.zeros(len(batch.pulses), bool)
    each = [measure_batch(batch, method, alone) for method in METHODS]
    shared = np.stack(
        [m.shared + m.lasting + m.coupling_errors @ m.coupling_errors.mT for m in each], 1
    )
    return Timed(
        np.stack([batch.plain + m.correction for m in each], 1),
        np.stack([m.error**2 for m in each], 1),
        batch.basis.polynomials @ shared @ batch.basis.polynomials.T,
        np.where(batch.used.any(1, keepdims=True), batch.used, batch.valid),
        batch.fit.shares,
        batch.excess_scale,
        batch.trusted,
        batch.misfit,
    )


class HeldOutFits:
    """Each of the `profiles`, fitted with the one of the `models` that its one of `folds` names."""

    def __init__(
        self, profiles: Profiles, models: Sequence[ShapeModel], folds: Array, template: Array
    ) -> None:
        self.profiles = profiles
        back_ends = np.searchsorted(models[0].back_ends, profiles.back_ends)
        keys = folds * len(models[0].back_ends) + back_ends
        self._order = np.argsort(np.argsort(keys, kind="stable"))
        self._batches = []
        for key in np.unique(keys):
            fold, back_end = divmod(int(key), len(models[0].back_ends))
            own = take_rows(profiles, keys == key)
            self._batches.append((fold, _batch(own, models[fold], back_end, template)))

    def judge_by(self, models: Sequence[ShapeModel]) -> None:
        self._batches = [(fold, batch.judged_by(models[fold])) for fold, batch in self._batches]

    def each(self, value: Callable[[Batch], Any]) -> Any:
        """An array, or a record of arrays, for all the profiles in their order."""
        values = [value(batch) for _, batch in self._batches]
        if isinstance(values[0], np.ndarray):
            return np.concatenate(values)[self._order]
        return take_rows(join_rows(values), self._order)

    def timed(self) -> Timed:
        timed: Timed = self.each(_timed)
        phases = self.profiles.phases[:, None] + self.profiles.delays
        return replace(timed, shifts=timed.shifts + phases[:, None])


def in_few_sub_bands(profiles: Profiles, terms: int) -> Profiles:
    """As many as polynomials of so many terms need, since more would only take time."""
    return merged(profiles, 2 * terms - 1)


def fitted_with(profiles: Profiles, model: ShapeModel, template: Array) -> HeldOutFits:
    """All with one model."""
    few = in_few_sub_bands(profiles, model.terms)
    return HeldOutFits(few, [model], np.zeros(len(few), int), template)


def _batch(profiles: Profiles, model: ShapeModel, back_end: int, template: Array) -> Batch:
    """Each sub-band is given the mean profile that it has when its channels are as usual."""
    present = profiles.fluxes > 0
    shares = (present + 1e-9) / np.sum(present + 1e-9, 0)
    terms = np.einsum("ns,nst->st", shares, profiles.terms)
    squares = np.sum(shares * profiles.squares, 0)
    harmonics = profiles.harmonics + expected(
        replace(profiles, terms=terms - profiles.terms), model
    )
    basis = lay_out_terms(model, model.nbin, back_end, terms, frequencies_of(squares))
    fixed = fit_template(harmonics, template, model.npol)
    zero = template_shifts(basis.means, template, model.npol)
    return Batch(harmonics, basis, fixed, zero, profiles.pulses, present)
