"""The TOAs of one archive. docs/python.md and docs/pat.md say what the fields hold."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.archive import Labels
from pint_jitter.common.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Header(Labels):
    """What an archive's TOAs share after its jobs, as the text that their flags will hold."""

    nbin: str
    nchan: str
    nsubint: str
    freq: str
    bw: str
    chan_bw: str
    dm: str
    dmc: str  # 1 if dedispersed
    length: str
    tsub: str
    period: str
    be_delay: str
    nch: str  # the channels of the original data in each of these; empty without a history
    template: str
    template_flag: str  # tmplt, or model for a paas model
    algorithm: str
    has_gof: bool  # among pat's IPTA flags
    observation: str  # a name that survives renaming the file
    model: str  # its hash, or empty
    dm_frame: str  # empty unless the TOAs are wideband
    band_correlation: str  # empty unless the model has sub-bands


@dataclass(frozen=True)
class Columns:
    """One row for each TOA. The shift is in turns.

    `boost` and `rotation` have a last axis of Q, U and V, which is empty for total intensity.
    `dm` and `dm_error` have an empty last axis unless the TOAs are wideband.
    """

    mjd_day: Array
    mjd_seconds: Array
    frequency_mhz: Array
    subint: Array
    chan: Array
    gof: Array
    shift: Array
    snr: Array
    flux: Array
    flux_error: Array
    error_us: Array
    channel_mhz: Array
    weight: Array
    epoch_day: Array
    epoch_seconds: Array
    period: Array
    duration: Array
    boost: Array
    rotation: Array
    dm: Array
    dm_error: Array


@dataclass(frozen=True)
class Corrections:
    """The further columns of corrected TOAs. Amplitudes have a last axis of components.

    `jitcov_us` has a last axis of errors that all TOAs share, and `jitsine` two of sinusoids by
    period in days, rms in microseconds and span in days. Both are empty without a timing model.
    `jitchrom_us` and `jitobschrom_us` have a last axis of signed errors that the channels of a
    sub-integration, and of an observation, share but not alike. It is empty for a flat model.
    """

    misfit: Array
    trusted: Array
    band: Array
    amplitudes: Array
    amplitude_errors: Array
    jitcorr_us: Array
    jiterr_us: Array
    jitobserr_us: Array
    jitobsown_us: Array
    jitobs: Array  # empty text from a model that never compared observations
    jitcov_us: Array
    jitsine: Array
    jitchrom_us: Array
    jitobschrom_us: Array

    @property
    def shared_errors_us(self) -> Array:
        """The size of all that the error column lacks."""
        alike = self.jiterr_us, self.jitobserr_us
        signed = self.jitcov_us, self.jitsine[..., 1], self.jitchrom_us, self.jitobschrom_us
        return np.linalg.norm(np.column_stack([*alike, *signed]), axis=1)


@dataclass(frozen=True)
class WholeErrors:
    """Errors that are safe alone. They may be `mostly_slow` or periodic, and so very cautious."""

    errors_us: Array
    mostly_slow: bool


@dataclass(frozen=True)
class ArchiveTOAs:
    """Consecutive TOAs of an archive; a long archive comes as several of these.

    `skipped` counts profiles by reason, and `notes` are warnings about the archive.
    """

    name: str
    header: Header
    columns: Columns
    corrections: Corrections | None
    skipped: Mapping[str, int]
    notes: tuple[str, ...]
    whole_errors: WholeErrors | None = None

    def __len__(self) -> int:
        return len(self.columns.subint)


@dataclass(frozen=True)
class Injection:
    """A known signal, and the share of it that was left after training and timing.

    Attributes
    ----------
    signal : {"background", "annual", "orbital", "dm"}
        Its kind.
    rms_us : float
        Its size, which is the error of one observation.
    period_days : float or None
        That of a sinusoid.
    recovered, error : float
        Recovered over injected, and the error of that.
    passed : bool
        Whether `recovered` is within 0.15 of 1.
    """

    signal: str
    rms_us: float
    period_days: float | None
    recovered: float
    error: float
    passed: bool
