"""Follow each group's profile in time, and say when it has changed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.epochs import DAY, date_of
from pint_jitter.common.arrays import Array
from pint_jitter.core.changes import find_changes
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.release.summary import ArchiveRecord, Group, ProfileChange, Shape

_VISIT_DAYS = 0.5  # without data, after which a new visit begins
_ONSET = 3  # visits, after which the rule for outliers can tell a change from a fault by itself


def _visits(mjds: Array) -> list[Array]:
    order = np.argsort(mjds, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(mjds[order]) > _VISIT_DAYS) + 1)


def _merged(shapes: Sequence[Shape]) -> Shape:
    """Medians, which a burst of interference does not move."""
    amplitudes = np.median([shape.amplitudes for shape in shapes], 0)
    errors = np.sum(np.array([shape.errors for shape in shapes]) ** -2.0, 0) ** -0.5
    mjd, misfit = np.median([(shape.mjd, shape.misfit) for shape in shapes], 0)
    return Shape(float(mjd), float(misfit), amplitudes.tolist(), errors.tolist())


def by_visit(shapes: Sequence[Shape]) -> list[Shape]:
    visits = _visits(np.array([shape.mjd for shape in shapes]))
    return [_merged([shapes[n] for n in visit]) for visit in visits if len(visit)]


def shapes_of(toas: ArchiveTOAs) -> list[Shape]:
    """Of each visit in an archive. Without a model, the goodness of fit stands for the misfit."""
    columns, corrections = toas.columns, toas.corrections
    mjds = columns.mjd_day + columns.mjd_seconds / DAY
    shapes = []
    for rows in (columns.subint == subint for subint in np.unique(columns.subint)):
        first, misfit = rows.argmax(), corrections.misfit if corrections else columns.gof
        amplitudes = (
            (corrections.amplitudes[first], corrections.amplitude_errors[first])
            if corrections
            else np.zeros((2, 0))
        )
        shapes.append(Shape(mjds[first], np.median(misfit[rows]), *map(list, amplitudes)))
    return by_visit(shapes)


@dataclass(frozen=True)
class Series:
    """A group's visits. The `values` and their `errors` have each shape, and then the misfit."""

    mjds: Array
    values: Array
    errors: Array

    @classmethod
    def of(cls, group: Group, archives: Sequence[ArchiveRecord]) -> "Series":
        visits = by_visit(
            [own for each in archives if each.group == group.name for own in each.shapes or []]
        )
        values = np.array([[*own.amplitudes, own.misfit] for own in visits])
        # The misfit is in sigma already.
        errors = np.array([[*own.errors, float(bool(group.model))] for own in visits])
        return cls(
            np.array([own.mjd for own in visits]), np.nan_to_num(values), np.nan_to_num(errors)
        )

    def changes(self) -> list[ProfileChange]:
        mjds = self.mjds.tolist()
        return [
            ProfileChange(
                mjds[own.first - 1], mjds[own.first], own.end and mjds[own.end], own.sigmas
            )
            for own in find_changes(self.values, self.errors)
        ]

    def onsets(self, mjds: Array) -> Array:
        """Which of these are of the first visits of a change that lasts, or of the one before."""
        chosen = np.zeros(len(mjds), bool)
        for own in find_changes(self.values, self.errors):
            if own.end is None or own.end - own.first >= _ONSET:
                low, *_, high = self.mjds[own.first - 1 : own.first + _ONSET]
                chosen |= (low - _VISIT_DAYS < mjds) & (mjds < high + _VISIT_DAYS)
        return chosen


def sentence(group: Group, change: ProfileChange) -> str:
    def when(mjd: float) -> str:
        return f"{date_of(mjd)} (MJD {int(mjd)})"

    fate = f"was back by {when(change.over_mjd)}" if change.over_mjd else "has not come back"
    return (
        f"the profile of {group.name} changed after {when(change.before_mjd)} and by "
        f"{when(change.first_mjd)}, at {change.sigmas:.0f} sigma, and {fate}"
    )


def new_changes(group: Group, before: Group | None) -> Iterator[str]:
    known = {round(own.first_mjd) for own in before.profile_changes} if before else set()
    return (
        sentence(group, own) for own in group.profile_changes if round(own.first_mjd) not in known
    )
