"""Read the dedispersed profiles of runs, with their headers."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.archive import Archive, block_index, usable_spectra
from pint_jitter.archives.epochs import DAY, Epochs
from pint_jitter.archives.scans import back_end_name
from pint_jitter.common.arrays import Array, join_rows
from pint_jitter.core.shapes.model import MAX_MODEL_BINS
from pint_jitter.core.training.reduce import Segment
from pint_jitter.pipeline.survey.facts import Sampling, open_for_training
from pint_jitter.pipeline.survey.runs import Run


@dataclass(frozen=True)
class SubintHeaders:
    """What turns the shifts of dedispersed sub-integrations into TOAs.

    `days` and `seconds` are when the centre of the first bin was seen, which makes up for any
    number of bins. `labels` (n, 4) are the archive, telescope, receiver and back end.
    """

    days: Array
    seconds: Array
    periods: Array
    dms: Array
    centres_mhz: Array
    labels: Array

    @property
    def mjds(self) -> Array:
        return Epochs(self.days, self.seconds).mjd

    @property
    def setups(self) -> Array:
        return np.array([ascii(words[1:].tolist()) for words in self.labels])


def subint_headers(archive: Archive, name: str, subints: range) -> SubintHeaders:
    rows, ones, labels = slice(subints.start, subints.stop), np.ones(len(subints)), archive.labels
    periods = archive.periods[rows]
    epochs = archive.epochs[rows].plus(
        archive.backend_delay + np.nan_to_num(periods) / archive.nbin / 2
    )
    words = np.array([name, labels.telescope, labels.rcvr, labels.backend], object)
    band = archive.dm * ones, archive.centre_mhz * ones
    return SubintHeaders(
        epochs.days, epochs.seconds, periods, *band, np.tile(words, (len(ones), 1))
    )


@dataclass(frozen=True)
class _Rows:
    harmonics: Array
    valid: Array
    frequencies_mhz: Array
    times: Array
    pulses: Array


def _read(archive: Archive, subints: range) -> _Rows:
    npol = archive.npol
    count = npol * ((min(archive.nbin, MAX_MODEL_BINS) - 1) // 2)
    harmonics = np.empty((len(subints), archive.nchan, count), np.complex64)
    valid = archive.weights[subints.start : subints.stop] != 0
    for rows, channels in archive.blocks(subints):
        spectra = archive.read(rows, channels)
        place = block_index(range(rows.start - subints.start, rows.stop - subints.start), channels)
        harmonics[place] = spectra[..., npol : npol + count]
        valid[place] &= usable_spectra(spectra, npol)[1]
    times = archive.epochs.mjd
    if not np.all(np.diff(times) > 0):  # Some writers leave every OFFS_SUB at zero.
        times = times[0] + np.cumsum(np.maximum(archive.durations, archive.periods)) / DAY
    centres = np.broadcast_to(archive.channel_centres_mhz(), valid.shape)
    pulses = np.nan_to_num(archive.pulses[subints], nan=1.0)
    return _Rows(harmonics, valid, centres, times[subints], pulses)


def read_runs(
    sampling: Sampling, runs: Sequence[Run]
) -> Iterator[tuple[Run, Segment, SubintHeaders]]:
    """Dedispersed. One archive is open at a time, for as long as its runs last."""
    with ExitStack() as files:
        path = None
        for run in runs:
            profiles, headers = [], []
            for part in run.parts:
                if part.source.path != path:
                    files.close()
                    archive = files.enter_context(open_for_training(sampling, part.source)).archive
                    path = part.source.path
                profiles.append(_read(archive, part.subints))
                headers.append(subint_headers(archive, part.source.name, part.subints))
            rows = join_rows(profiles) if profiles[1:] else profiles[0]
            del profiles
            about = (
                np.median(rows.frequencies_mhz, 0),
                rows.times,
                rows.pulses,
                back_end_name(archive),
            )
            yield (
                run,
                Segment(
                    rows.harmonics,
                    rows.valid,
                    min(archive.nbin, MAX_MODEL_BINS),
                    *about,
                    run.observation,
                ),
                join_rows(headers),
            )
