"""What is left of each profile once the template is taken away: pat's -b and -t."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.archives.archive import Archive, Source, block_index
from pint_jitter.common.arrays import Array
from pint_jitter.core.polarisation import jones
from pint_jitter.core.shapes.fourier import (
    advance,
    dot,
    off_pulse_level,
    power,
    separate,
    synthesize,
)
from pint_jitter.core.shapes.stokes import transform
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.pipeline.timing.one_archive import open_with_template
from pint_jitter.pipeline.timing.plan import Plan

Blocks = Iterator[tuple[range, Array, Array]]


@dataclass(frozen=True)
class Comparison:
    """One profile's intensity, moved onto the template, beside the template scaled to fit it."""

    subint: int
    channel: int
    profile: Array
    template: Array


@contextmanager
def _aligned(
    source: Source, plan: Plan, parts: Sequence[ArchiveTOAs]
) -> Iterator[tuple[Archive, Blocks]]:
    """The archive, with no weight where there is no TOA, and blocks of profiles and templates.

    Those are (rows, channels, npol, bins), in the template's frame.
    """
    with open_with_template(source, plan) as paired:
        archive = paired.archive
        template = paired.template.resampled(archive.nbin).harmonics
        shifts, timed = np.zeros(archive.weights.shape), np.zeros(archive.weights.shape, bool)
        npol, transformations = archive.npol, np.zeros((*timed.shape, 6 * (archive.npol > 1)))
        for part in parts:
            where = part.columns.subint, part.columns.chan
            transformations[where] = np.hstack([part.columns.boost, part.columns.rotation])
            shifts[where], timed[where] = part.columns.shift, True

        def blocks() -> Blocks:
            for block in archive.blocks(whole=True):
                at = block_index(*block)
                harmonics = np.where(timed[at][..., None], archive.read(*block)[..., npol:], 0)
                aligned = advance(harmonics, shifts[at], npol)
                if npol > 1:
                    matrices = jones.inverse(jones.to_matrices(transformations[at]))
                    aligned = transform(aligned, matrices)
                scales = dot(aligned, template) / np.maximum(power(template), 1e-300)
                seen, fitted = (
                    synthesize(separate(values, npol), archive.nbin)
                    for values in (aligned, scales[..., None] * template)
                )
                level = off_pulse_level(fitted[..., :1, :])[..., None]
                yield block[0], seen - level, fitted - level

        yield replace(archive, weights=archive.weights * timed), blocks()


def write_residuals(source: Source, plan: Plan, parts: Sequence[ArchiveTOAs]) -> None:
    """Write ARCHIVE.resid."""
    from pint_jitter.archives.psrfits.writer import write_archive

    with _aligned(source, plan, parts) as (archive, blocks):
        residuals = (seen - fitted for _, seen, fitted in blocks)
        write_archive(f"{source.name}.resid", archive, residuals)


def comparisons(source: Source, plan: Plan, parts: Sequence[ArchiveTOAs]) -> Iterator[Comparison]:
    with _aligned(source, plan, parts) as (archive, blocks):
        for subints, seen, fitted in blocks:
            for row, channel in np.argwhere(archive.weights[subints.start : subints.stop]).tolist():
                at = row, channel, 0
                yield Comparison(subints[row], channel, seen[at], fitted[at])
