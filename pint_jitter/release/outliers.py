"""Name a release's outliers in its record, and say which were released differently before."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

from pint_jitter.common.words import first_few
from pint_jitter.core.gaussian.outliers import SIGMAS, Outliers
from pint_jitter.release.lines import ArchiveLines, listed, profile_of
from pint_jitter.release.summary import ArchiveRecord, Pulsar

_ALONE = f"over {SIGMAS:g} sigma from what the other TOAs predict"
_WHOLE = f"its whole observation is {_ALONE}"


def _records(archives: Sequence[ArchiveLines], outliers: Outliers) -> Iterator[ArchiveRecord]:
    first = 0
    for own in archives:
        kinds = (
            listed(map(profile_of, compress(own.plain, chosen[first:])), reason)
            for chosen, reason in ((outliers.alone, _ALONE), (outliers.whole, _WHOLE))
        )
        yield replace(own.record, outliers=[each for kind in kinds for each in kind])
        first += len(own.plain)


def _marked(archive: ArchiveRecord) -> set[tuple[int, int]]:
    """Schema 1 began by listing outliers, for other reasons, that stayed in the files."""
    own = (each for each in archive.outliers if each.reason in (_ALONE, _WHOLE))
    return {(each.subint, channel) for each in own for channel in each.channels}


def _changes(before: Pulsar, archives: Sequence[ArchiveRecord]) -> Iterator[str]:
    released = {archive.sha256: _marked(archive) for archive in before.archives}
    pairs = [
        (own.name, released[own.sha256], _marked(own)) for own in archives if own.sha256 in released
    ]
    if names := [name for name, was, now in pairs if now - was]:
        yield f"TOAs of {first_few(names)} that were released before are now outliers, and left out"
    if names := [name for name, was, now in pairs if was - now]:
        yield f"TOAs of {first_few(names)} are outliers no longer, and are in the fit again"


def with_outliers(
    record: Pulsar, before: Pulsar | None, archives: Sequence[ArchiveLines], outliers: Outliers
) -> Pulsar:
    """The `outliers` are among the lines of the `archives`."""
    records, warnings = list(_records(archives, outliers)), []
    known = {own.sha256 for own in before.archives} if before else set()
    if new := [own for own in records if own.outliers and own.sha256 not in known]:
        count = sum(len(_marked(own)) for own in new)
        names = first_few(own.name for own in new)
        warnings.append(f"{count} TOAs are outliers, and are left out of the fits: in {names}")
    owners = (own.record.name for own in archives for _ in own.plain)
    if lasting := dict.fromkeys(compress(owners, outliers.lasting)):
        warnings.append(
            f"TOAs of {first_few(lasting)} are far from the fit, but so are the visits around "
            "them, so they stay in it; model that, or cut them if the fault is the instrument's"
        )
    changes = record.changes + (list(_changes(before, records)) if before else [])
    return replace(record, archives=records, warnings=record.warnings + warnings, changes=changes)
