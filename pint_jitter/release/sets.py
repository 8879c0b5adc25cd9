"""A pulsar's plain, corrected and released TOAs: their lines, and the fit of each set."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import naming_file
from pint_jitter.core.gaussian.outliers import Outliers
from pint_jitter.interop.pint.calling import clock_warnings, read_toas, through_pint
from pint_jitter.interop.pint.many_toas import read_many, retimed
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.release.fits import fitting
from pint_jitter.release.fits.array_model import join
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.older_fit import older_fit, scatter_warnings
from pint_jitter.release.lines import ArchiveLines, as_released
from pint_jitter.release.older_toas import OlderToas
from pint_jitter.release.summary import Group, Legacy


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
    return sets | {
        "released": chosen({n for n, own in groups.items() if own.released == "corrected"})
    }


@dataclass(frozen=True)
class Sets:
    """The `fits` and the texts of the `tims` by set, and the `released` lines that were fitted."""

    fits: dict[str, FittedSet]
    tims: dict[str, str]
    released: list[str]
    legacy: Legacy | None
    warnings: list[str]
    outliers: Outliers


def fit_sets(
    par: TimingModel,
    older: OlderToas,
    ours: Mapping[str, list[str]],
    asked: Container[str],
    spared: Array,
    *,
    new_portrait: bool,
) -> Sets:
    """The release file `asked` for some flags of `ours`, of which the `spared` are no outliers."""
    failure = "PINT could not fit it to these TOAs"
    with naming_file(par.name), through_pint(par.name, failure) as caught:
        array = join(par, older.used, ours["released"], asked)
        theirs = list(map(str.__add__, map(str, older.used), array.tags))
        ours = {
            kind: list(map(str.__add__, own, array.tags[array.older :]))
            for kind, own in ours.items()
        }
        toas = read_many(theirs + ours["released"], partial(read_toas, model=array.model))
        problem = fitting.pose(array, toas, new_portrait=new_portrait)
        given = older_fit(problem.sampling, problem.stated, problem.given)
        released = fitting.fit(problem)
        outliers = fitting.outliers(problem, released, spared)
        kept = ~(outliers.alone | outliers.whole)
        marked = {kind: list(map(as_released, own, kept)) for kind, own in ours.items()}
        if not kept.all():
            del problem, released
            ours = {kind: list(compress(own, kept)) for kind, own in ours.items()}
            toas = retimed(toas, np.append(np.ones(array.older, bool), kept), [])
            released = fitting.fit(problem := fitting.pose(array, toas, new_portrait=new_portrait))
        fits = {"released": released}
        for kind, lines in ours.items():
            same = (fit for other, fit in fits.items() if ours[other] == lines)
            fits[kind] = next(same, None) or fitting.fit(
                fitting.pose_again(problem, released, lines)
            )
    warnings, legacy = clock_warnings(caught), older.record()
    if legacy and (now := older_fit(released.sampling, released.solution.data, released.processes)):
        legacy = replace(legacy, given=given, released=now)
        warnings += scatter_warnings(now, array.older * (1 + toas.wideband))
    return Sets(
        {kind: fits[kind] for kind in ours},
        {kind: tim_text(older.lines(theirs) + lines) for kind, lines in marked.items()},
        theirs + ours["released"],
        legacy,
        warnings,
        outliers,
    )
