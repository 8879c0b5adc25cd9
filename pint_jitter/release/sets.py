"""A pulsar's plain, corrected and released TOAs: their lines, and the fit of each set."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import naming_file
from pint_jitter.interop.pint.calling import clock_warnings, read_toas, through_pint
from pint_jitter.interop.pint.many_toas import read_many, retimed
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.release.fits import fitting
from pint_jitter.release.fits.array_model import join
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.older_fit import older_fit, scatter_warnings
from pint_jitter.release.lines import ArchiveLines, as_released
from pint_jitter.release.older_toas import OlderToas
from pint_jitter.release.summary import Group

_FAILURE = "PINT could not fit it to these TOAs"


def tim_text(lines: Sequence[str]) -> str:
    return "\n".join(["FORMAT 1", *lines, ""])


def lines_of(archives: Sequence[ArchiveLines], groups: Mapping[str, Group]) -> dict[str, list[str]]:
    """Ours, by set. All have the same profiles."""

    def chosen(corrected: Container[str]) -> list[str]:
        each = (own.corrected if own.record.group in corrected else own.plain for own in archives)
        return [line for lines in each for line in lines]

    sets = {"plain": chosen(())}
    if any(group.model for group in groups.values()):
        sets["corrected"] = chosen(groups)
    released = {name for name, group in groups.items() if group.released == "corrected"}
    return sets | {"released": chosen(released)}


class Sets:
    """The `fits` of `ours` by set, each with the `older` TOAs and without the released `outliers`.

    The release file `asked` for some of our flags, and TOAs that are `spared` are no outliers.
    """

    def __init__(
        self,
        par: TimingModel,
        older: OlderToas,
        ours: Mapping[str, list[str]],
        asked: Container[str],
        spared: Array,
        *,
        new_portrait: bool,
    ) -> None:
        self._name, self._older, self._ours = par.name, older, ours
        with naming_file(par.name), through_pint(par.name, _FAILURE) as caught:
            self._array = array = join(par, older.used, ours["released"], asked)
            self._theirs = list(map(str.__add__, map(str, older.used), array.tags))
            lines = self._theirs + self._tagged(ours["released"])
            toas = read_many(lines, partial(read_toas, model=array.model))
            problem = fitting.pose(array, toas, new_portrait=new_portrait)
            given = older_fit(problem.sampling, problem.stated, problem.processes([]))
            fit = fitting.fit(problem)
            self.outliers = fitting.outliers(problem, fit, spared)
            self._kept = ~(self.outliers.alone | self.outliers.whole)
            if not self._kept.all():
                del problem, fit
                toas = retimed(toas, np.append(np.ones(array.older, bool), self._kept), [])
                fit = fitting.fit(problem := fitting.pose(array, toas, new_portrait=new_portrait))
        self._problem, self._fitted = problem, [(ours["released"], fit)]
        self.fits = {kind: self.fit_of(lines) for kind, lines in ours.items()}
        self.warnings, self.legacy = clock_warnings(caught), older.record()
        if self.legacy and (now := older_fit(fit.sampling, fit.solution.data, fit.processes)):
            self.legacy = replace(self.legacy, given=given, released=now)
            self.warnings += scatter_warnings(now, array.older * (1 + toas.wideband))

    def _tagged(self, lines: Sequence[str]) -> list[str]:
        return list(map(str.__add__, lines, self._array.tags[self._array.older :]))

    def fit_of(self, lines: list[str]) -> FittedSet:
        """Of any others for our profiles."""
        if not (fit := next((fit for own, fit in self._fitted if own == lines), None)):
            kept = list(compress(self._tagged(lines), self._kept))
            with naming_file(self._name), through_pint(self._name, _FAILURE):
                fit = fitting.fit(fitting.pose_again(self._problem, self._fitted[0][1], kept))
            self._fitted.append((lines, fit))
        return fit

    @property
    def released(self) -> list[str]:
        """The lines that are in that fit."""
        return self._theirs + list(compress(self._tagged(self._ours["released"]), self._kept))

    @property
    def tims(self) -> dict[str, str]:
        theirs = self._older.lines(self._theirs)
        return {
            kind: tim_text([*theirs, *map(as_released, self._tagged(lines), self._kept)])
            for kind, lines in self._ours.items()
        }
