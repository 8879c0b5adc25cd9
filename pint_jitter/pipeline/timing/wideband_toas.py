"""Turn the channels' TOAs into wideband ones: pat's -I."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.common.arrays import Array, join_rows, take_rows
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.timing.plain.wideband import Channels, Line, fit_dispersion
from pint_jitter.output.results import Columns, Corrections
from pint_jitter.pipeline.timing.correction import Corrector
from pint_jitter.pipeline.timing.dm_frame import barycentric_factors
from pint_jitter.pipeline.timing.plan import Fitting

# pat gives the pulse that is the whole dispersion delay from the epoch. In this many seconds, the
# tightest orbits change the period enough to move it by 0.1 ns; past that, the nearest is given.
_STEADY_SECONDS = 0.05
_NO_DM = (
    "some sub-integrations show the pulse at too few frequencies to fix a DM. Each keeps the TOA "
    "of its brightest channel, with the header's DM and an error so large that a fit ignores it"
)

Rows = tuple[Columns, Corrections | None]


def _shared_variance(coefficients: Array, found: Corrections, rho: float) -> float:
    """In microseconds squared. Sub-bands share only `rho` of what their own channels do."""
    by_band = np.bincount(found.band, coefficients * found.jiterr_us)
    return float(rho * by_band.sum() ** 2 + (1 - rho) * by_band @ by_band)


def _by_band(columns: Array, bands: Array) -> Array:
    """Each sub-band has chromatic errors of its own."""
    return np.hstack([columns * (bands == band)[:, None] for band in np.unique(bands)])


def _chromatic(found: Corrections) -> Array:
    return _by_band(np.hstack([found.jitchrom_us, found.jitobschrom_us]), found.band)


class Wideband:
    """For one archive, of which `notes` are warnings."""

    def __init__(
        self,
        archive: Archive,
        template: Template,
        fitting: Fitting,
        corrector: Corrector | None,
    ) -> None:
        if archive.nchan < 2 or not np.all(archive.frequencies_mhz[archive.weights > 0] > 0):
            raise JitterError("a wideband fit needs two or more channels of known frequency")
        if archive.dedispersed and not archive.dm_known:
            raise JitterError("is dedispersed by an unknown DM; set it with 'psredit -c dm='")
        self.archive, self.count, self.corrector = archive, fitting.wideband, corrector
        self.factors, self.notes = np.ones(archive.nsub), list[str]()
        if fitting.dm_frame == "barycentric":
            self.factors, self.notes = barycentric_factors(archive)
        # Of data that are not dedispersed, this only chooses among the turns.
        own = archive.dedispersed or not template.centre_mhz > 0
        self.reference_mhz = archive.centre_mhz if own else template.centre_mhz

    def _unknown_dm(self, period: float) -> float:
        """The error of a DM that was not measured: half a turn from one channel to the next."""
        sweep = np.ptp(dispersion_delay(1.0, self.archive.channel_centres_mhz()))
        return float(0.5 * period * (self.archive.nchan - 1) / sweep)

    def _dispersion(self, frequencies_mhz: Array | float) -> Array:
        """The header's delay after the reference frequency, in seconds."""
        dm = self.archive.dm
        return dispersion_delay(dm, frequencies_mhz) - dispersion_delay(dm, self.reference_mhz)

    def _subbands(self, line: Line) -> Iterator[tuple[slice, float]]:
        """pat's equal runs of the usable channels, each with its weighted mean of `dm_delays`."""
        if self.count == 1 and line.shared is not None:
            yield (
                slice(None),
                float(np.clip(line.centre, line.dm_delays.min(), line.dm_delays.max())),
            )
            return
        size = max(len(line.dm_delays) // self.count, 1)
        for start in range(0, size * min(self.count, len(line.dm_delays)), size):
            run = slice(start, start + size)
            if (weights := line.weights[run]).any():
                yield run, float(weights @ line.dm_delays[run] / weights.sum())

    def _plain(self, own: Columns, line: Line, run: slice, dm_delay: float) -> tuple[Columns, int]:
        """One TOA on the line, and the channel that lends it its labels."""
        period, coefficients = own.period[0], line.for_delay(dm_delay)
        frequency = np.sqrt(dispersion_delay(1.0, 1.0) / (dm_delay * period))
        shift = coefficients @ line.delays + self._dispersion(frequency) / period
        shift = wrap(shift) if abs(shift * period) > _STEADY_SECONDS else shift
        nearest = int(np.abs(line.dm_delays - dm_delay).argmin())
        epoch = self.archive.epochs[own.subint[:1]]
        arrival = epoch.plus(shift * period + self.archive.backend_delay)
        shares = own.weight[run] / own.weight[run].sum()
        numbers = {
            "frequency_mhz": frequency,
            "channel_mhz": frequency,
            "shift": shift,
            "error_us": 1e6 * period * line.variance(coefficients) ** 0.5,
            "gof": line.goodness if line.has_dm else own.gof[nearest],
            "weight": own.weight[run].sum(),
            "flux": shares @ own.flux[run],
            "flux_error": np.linalg.norm(shares * own.flux_error[run]),
            "dm": self.archive.dm + line.for_dm @ line.delays,
            "dm_error": line.variance(line.for_dm) ** 0.5 or self._unknown_dm(period),
        }
        columns = {name: np.array([value]) for name, value in numbers.items()}
        row = replace(take_rows(own, [nearest]), **columns)
        return replace(row, mjd_day=arrival.days, mjd_seconds=arrival.seconds), nearest

    def _with_shared_errors(
        self,
        row: Columns,
        found: Corrections,
        slope_error: Array,
        line: Line,
        dm_delay: float,
        nearest: int,
    ) -> Rows:
        """An error that every channel has alike moves the TOA, and cancels in the DM."""
        assert self.corrector
        rho, coefficients = self.corrector.model.band_correlation, line.for_delay(dm_delay)
        in_dm = _shared_variance(line.for_dm, found, rho) + (line.for_dm @ found.jitobserr_us) ** 2
        in_dm += np.sum((line.for_dm @ np.hstack([found.jitcov_us, _chromatic(found)])) ** 2)
        in_dm = in_dm / (1e6 * row.period) ** 2 + (line.for_dm @ slope_error) ** 2
        alone = self.count == 1
        chromatic = found.jitchrom_us, found.jitobschrom_us
        # Only several TOAs keep these apart from the errors that they share alike.
        joined = [alone * np.sum((coefficients @ _by_band(c, found.band)) ** 2) for c in chromatic]
        apart = [(coefficients @ columns)[None, : 0 if alone else None] for columns in chromatic]
        shared = np.sqrt([_shared_variance(coefficients, found, rho) + joined[0]])
        lasting = np.sqrt([(coefficients @ found.jitobserr_us) ** 2 + joined[1]])
        own = lasting * (alone and self.corrector.only[row.subint[0]])
        error = np.sqrt(row.error_us**2 + alone * shared**2 + own**2)
        more = replace(
            take_rows(found, [nearest]),
            misfit=found.misfit.max(keepdims=True),
            trusted=np.array([found.trusted.all()]),
            jitcorr_us=np.array([coefficients @ found.jitcorr_us]),
            jiterr_us=shared * (not alone),
            jitobserr_us=lasting - own,
            jitobsown_us=own,
            jitcov_us=(coefficients @ found.jitcov_us)[None],
            jitchrom_us=apart[0],
            jitobschrom_us=apart[1],
        )
        return replace(row, error_us=error, dm_error=np.sqrt(row.dm_error**2 + in_dm)), more

    def _fit(
        self,
        own: Columns,
        found: Corrections | None,
        slope_error: Array,
        aligned: Array,
        template: Array,
    ) -> Iterator[Rows]:
        period, archive = own.period[0], self.archive
        delays = own.shift - (not archive.dedispersed) * self._dispersion(own.channel_mhz) / period
        errors, dm_delays = own.error_us / (1e6 * period), dispersion_delay(1.0, own.channel_mhz)
        channels = Channels(wrap(delays), errors, dm_delays / period, aligned, template)
        # A DM that puts a whole turn between neighbours would have smeared the pulse away.
        fit = fit_dispersion(channels, has_dm=len(own.chan) > 2 or np.ptp(own.chan) == 1)
        if not fit:
            return
        (line, snr), factor = fit, self.factors[own.subint[0]]
        if found and found.jitchrom_us.size:
            line = replace(line, shared=_chromatic(found) / (1e6 * period))
        self.notes += [_NO_DM] * (not line.has_dm and _NO_DM not in self.notes)
        for number, (run, dm_delay) in enumerate(self._subbands(line)):
            (row, nearest), more = self._plain(own, line, run, dm_delay), None
            if found:
                row, more = self._with_shared_errors(
                    row, found, slope_error, line, dm_delay, nearest
                )
            row = replace(row, chan=np.array([number]), snr=np.array([snr]))
            yield replace(row, dm=factor * row.dm, dm_error=factor * row.dm_error), more

    def _no_corrections(self, like: Corrections) -> Corrections:
        columns = like.jitchrom_us[:0, : 0 if self.count == 1 else None]
        return replace(take_rows(like, slice(0)), jitchrom_us=columns, jitobschrom_us=columns)

    def combine(
        self, rows: Rows, slope_error: Array, aligned: Array, template: Array
    ) -> tuple[Rows, int]:
        """The wideband rows, and how many profiles gave none.

        For each of the channels' `rows`, the others are as in `Corrected` and `Channels`.
        """
        (columns, corrections), lost = rows, 0
        none = replace(take_rows(columns, slice(0)), dm=np.zeros(0), dm_error=np.zeros(0))
        results: list[Rows] = [(none, corrections and self._no_corrections(corrections))]
        starts = np.flatnonzero(np.diff(columns.subint, prepend=-1))
        for at in map(slice, starts, [*starts[1:], len(columns.subint)]):
            own = take_rows(columns, at), corrections and take_rows(corrections, at)
            fitted = list(self._fit(*own, slope_error[at], aligned[at], template[at]))
            results += fitted
            lost += 0 if fitted else len(slope_error[at])
        plain, more = zip(*results, strict=True)
        return (join_rows(plain), corrections and join_rows(more)), lost
