"""Time one archive."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.archive import Archive, Source, block_index, usable_spectra
from pint_jitter.common.arrays import Array, join_rows, take_rows
from pint_jitter.core.shapes.fourier import advance, bin_offset, wrap
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.timing.plain import pat
from pint_jitter.core.timing.plain.evolving import biases_dm
from pint_jitter.core.timing.plain.fixed import FixedFit, goodness_of_fit
from pint_jitter.core.timing.plain.matrix import MatrixFit, fitted_transformations
from pint_jitter.output.results import ArchiveTOAs, Columns, Corrections, Header
from pint_jitter.pipeline import pairing
from pint_jitter.pipeline.timing.plan import CORRECTING, INTERPOLATING, Plan

_PART = 2**12  # Results are handed on in parts of about this many TOAs, so that memory stays flat.
_WIDE_BAND = 0.1  # of the frequency; a narrower one says too little of the DM for a bias to matter
_BRIGHTER = (
    "it is far brighter than the training data, so its errors are mostly an allowance for jitter "
    "that training could not measure, and may be several times too large; train on data like it"
)
_NEW_BACK_END = (
    "its back end, {}, was not in training, and its profiles are unlike those of any that was. Its "
    "errors allow for that, and may be far too large; train again with its archives included"
)
_EVOLVING = (
    "its profile changes across the band, so a single template biases the DM, and scintillation "
    "turns that into noise; build a portrait with 'pint-jitter template', and use it with -P"
)
_MIRRORED = (
    "its polarisation is a mirror image of the template's, which no Jones matrix can undo, so its "
    "TOAs may be biased; check BE_PHASE, BE_DCC and the sign of V in both"
)
_MISMATCHED = (
    "no Jones matrix makes the template match its polarisation, so those TOAs may be biased, and "
    "their errors include their distance from total intensity's. Look for dead cross products, "
    "Faraday rotation within a channel, or a shape that changes, and try -P or leave out -p"
)


def _polarisation_notes(fit: MatrixFit, plain: Array) -> list[str]:
    """`plain` marks the profiles whose TOAs come from this fit."""
    if fit.mirrored.mean() > 0.5:
        return [_MIRRORED]
    return [_MISMATCHED] * bool(np.any(fit.mismatched & plain))


@dataclass(frozen=True)
class Paired:
    """An archive `as_read` and after its jobs, with its template and any `notes` on that."""

    as_read: Archive
    archive: Archive
    template: Template
    notes: list[str]


@contextmanager
def open_with_template(source: Source, plan: Plan) -> Iterator[Paired]:
    with plan.reading.open(source) as as_read:
        archive = plan.reading.run_jobs(as_read)
        template = pairing.nearest_template(plan.templates, archive)
        notes = list(pairing.template_notes(archive, template))
        if plan.fitting.per_channel and (template.nchan > 1 or not plan.fitting.wideband):
            archive, template, more = pairing.match_channels(archive, template)
            notes += more
        template = template.resampled(archive.nbin) if template.analytic else template
        yield Paired(as_read, archive, template, notes)


def _header(paired: Paired, plan: Plan) -> Header:
    first, archive, template, model = paired.as_read, paired.archive, paired.template, plan.model
    labels, start, original = first.labels, first.epochs, first.original_channels
    identity = [labels.name, labels.site, labels.rcvr, labels.backend]
    identity += map(str, (start.days[0], start.seconds[0], first.centre_mhz))
    fitting = plan.fitting
    has_bands = model and model.bands[1:] and not fitting.wideband
    return Header(
        **vars(archive.labels),
        nbin=str(archive.nbin),
        nchan=str(archive.nchan),
        nsubint=str(archive.nsub),
        freq=f"{archive.centre_mhz:.15g}",
        bw=f"{archive.bandwidth_mhz:.15g}",
        chan_bw=f"{abs(archive.bandwidth_mhz) / archive.nchan:.4g}",
        dm=f"{archive.dm:.15g}",
        dmc=str(int(archive.dedispersed)),
        length=f"{archive.durations.sum():.15g}",
        tsub=f"{archive.durations[0]:.6g}",
        period=f"{archive.periods[0]:.14g}",
        be_delay=f"{archive.backend_delay:.14g}",
        nch="" if original is None else str(original // archive.nchan),
        template=template.name,
        template_flag="model" if template.analytic else "tmplt",
        algorithm=fitting.algorithm,
        has_gof=not fitting.wideband
        and (fitting.algorithm not in INTERPOLATING or archive.npol > 1),
        dm_frame=fitting.dm_frame or "",
        observation=hashlib.sha256(ascii([*identity, archive.nsub]).encode()).hexdigest()[:12],
        model=model.hash if model else "",
        band_correlation=f"{model.band_correlation:.2f}" if model and has_bands else "",
    )


class _Timer:
    """Turns blocks of profiles into columns, and counts the profiles that it skips."""

    def __init__(self, paired: Paired, plan: Plan) -> None:
        archive, template = self.archive, self.template = paired.archive, paired.template
        self.fitting, self.limit, self.corrector = plan.fitting, plan.fitting.harmonics, None
        self.skipped: Counter[str] = Counter()
        self.notes = [*archive.notes, *paired.notes]
        if self.fitting.choose_harmonics and not self.limit:
            self.limit = pat.last_harmonic(template.harmonics[:, :: template.npol])
        self.count = pat.fdm_harmonics(archive.nbin, template.nbin, self.limit)
        # A zapped channel of the template still needs some shape for the arithmetic.
        self.harmonics = np.where(template.weights[:, None] > 0, template.harmonics, 1.0)
        if (model := plan.model) and self.fitting.algorithm in CORRECTING:
            from pint_jitter.pipeline.timing.correction import Corrector

            self.notes += pairing.model_notes(archive, model)
            folds = plan.cross_fit.folds_of(paired.as_read, (len(model.bands), archive.nsub))
            self.corrector = Corrector(
                archive, plan, model, self.harmonics[:, : archive.npol * self.count], folds
            )
        self.wideband = None
        if self.fitting.wideband:
            from pint_jitter.pipeline.timing.wideband_toas import Wideband

            self.wideband = Wideband(archive, template, self.fitting, self.corrector)

    def blocks(self) -> Iterator[tuple[range, range]]:
        """Correcting makes hundreds of calls for each, so they hold several sub-integrations."""
        wide = min(self.archive.nbin // 512, max(self.archive.nchan // 4, 2))
        size = min(max(wide, 1), 4) if self.corrector else 1
        return self.archive.blocks(whole=bool(self.corrector or self.wideband), size=size)

    def _skip(self, reason: str, valid: Array, good: Array) -> Array:
        self.skipped[reason] += int(np.count_nonzero(valid & ~good))
        return valid & good

    def _read_usable(self, block: tuple[range, range], own: slice) -> tuple[Array, Array]:
        """Spectra (n, channels, ...), and which of them can give a TOA."""
        spectra = self.archive.read_large(*block)
        weights = self.archive.weights[block_index(*block)]
        finite, varied = usable_spectra(spectra, self.archive.npol)
        valid = self._skip("zero weight", np.ones_like(finite), weights != 0)
        valid = self._skip("zero weight in the template", valid, self.template.weights[own] > 0)
        valid = self._skip("flat", self._skip("NaN", valid, finite), varied)
        if not valid.all():
            spectra[~valid] = 1.0
        return spectra, valid

    def _fit_template(self, spectra: Array, own: slice) -> tuple[FixedFit, FixedFit, Array]:
        """The fit for the shift, that for the flux, and pat's goodness of fit."""
        fitting, nbins = self.fitting, (self.archive.nbin, self.template.nbin)
        arguments = spectra, nbins[0], self.harmonics[own], nbins[1]
        ones = np.ones(spectra.shape[:2])
        if self.archive.npol > 1:
            matrix, gof = pat.fit_mtm(*arguments, limit=self.limit)
            return matrix, matrix, gof
        if fitting.algorithm == "PGS":
            fixed = pat.fit_pgs(*arguments, limit=self.limit)
            return fixed, pat.fit_fdm(*arguments) if fitting.flux else fixed, ones
        if fitting.algorithm in INTERPOLATING:
            fixed = pat.fit_interpolated(fitting.algorithm, *arguments)
            return fixed, pat.fit_fdm(*arguments) if fitting.flux else fixed, ones
        integrate = fitting.integrate and not self.corrector
        fixed = pat.fit_fdm(*arguments, limit=self.limit, integrate=integrate)
        # What -n leaves out may still be pulse, so the noise comes from no lower than without.
        unused = spectra[..., max(self.count, pat.fdm_harmonics(*nbins)) + 1 :]
        return fixed, fixed, ones if self.corrector else goodness_of_fit(fixed.noise, unused)

    def _biases_dm(self, spectra: Array, fit: FixedFit, valid: Array) -> bool:
        """Asked of an archive's first block, in total intensity."""
        frequencies, npol = self.archive.frequencies_mhz[0, : valid.shape[1]], self.archive.npol
        if self.template.nchan > 1 or self.fitting.algorithm in INTERPOLATING:
            return False
        if not np.ptp(frequencies) > _WIDE_BAND * frequencies.min() > 0:
            return False
        template = self.harmonics[0, : npol * self.count : npol]
        pulses = np.nan_to_num(self.archive.pulses[: len(valid)], nan=1.0).sum()
        return biases_dm(spectra[..., npol::npol], template, fit, valid, frequencies**-2, pulses)

    def _correlated(self, spectra: Array, shifts: Array, channels: Array) -> tuple[Array, Array]:
        """The intensity of profiles at their plain `shifts`, and that of their templates."""
        npol, template = self.archive.npol, self.template
        count = min(pat.last_harmonic(template.harmonics[:, ::npol]), self.count)
        shapes = self.harmonics[channels * (template.nchan > 1), : npol * count : npol]
        return advance(spectra[:, npol : npol * (count + 1) : npol], shifts), shapes

    def time_block(self, subints: range, channels: range) -> tuple[Columns, Corrections | None]:
        """Steps 2 to 6 of "Timing" in docs/method.md, with a row for each TOA."""
        archive, template, corrections = self.archive, self.template, None
        own = slice(channels.start, channels.stop) if template.nchan > 1 else slice(None)
        # 2. Set aside what cannot be timed.
        spectra, valid = self._read_usable((subints, channels), own)
        # 3. Fit the template. pat takes the noise's share out of the squared S/N.
        fixed, scales, gof = self._fit_template(spectra, own)
        snr, error = np.sqrt(np.maximum(fixed.snr**2 - 1 / gof, 0)), fixed.shift_error
        shift = wrap(fixed.shift + bin_offset(archive.nbin, template.nbin))
        shift += self.fitting.positive * (shift < 0)
        transformations, slope_error = fitted_transformations(fixed), np.zeros(valid.shape)
        if not (subints.start or channels.start) and self._biases_dm(spectra, scales, valid):
            self.notes.append(_EVOLVING)
        # 4. Correct.
        if self.corrector:
            found, corrections = self.corrector.correct(subints, spectra, valid, fixed)
            shift, error, gof = shift + found.change, found.error, found.goodness
            transformations, slope_error = found.transformations, found.slope_error
            self.notes += [_BRIGHTER] * self.corrector.extrapolated
            self.notes += [
                _NEW_BACK_END.format(self.corrector.back_end)
            ] * self.corrector.unlike_known
        if isinstance(fixed, MatrixFit):
            plain = valid & ~corrections.trusted if corrections else valid
            self.notes += _polarisation_notes(fixed, plain)
        # 5. Go from turns to times.
        valid = self._skip("no fit", valid, np.isfinite(shift + error) & (error > 0))
        rows, chans = np.nonzero(valid)
        where = rows, chans = rows + subints.start, chans + channels.start
        epochs, periods = archive.epochs[rows], archive.periods[rows]
        arrivals = epochs.plus(shift[valid] * periods + archive.backend_delay)
        columns = Columns(
            mjd_day=arrivals.days,
            mjd_seconds=arrivals.seconds,
            frequency_mhz=archive.reference_frequencies_mhz[where],
            subint=rows,
            chan=chans,
            gof=gof[valid],
            shift=shift[valid],
            snr=snr[valid],
            flux=(scales.amplitude * template.fluxes[own])[valid],
            flux_error=(scales.amplitude_error * np.abs(template.fluxes[own]))[valid],
            error_us=error[valid] * periods * 1e6,
            channel_mhz=archive.frequencies_mhz[where],
            weight=archive.weights[where],
            epoch_day=epochs.days,
            epoch_seconds=epochs.seconds,
            period=periods,
            duration=archive.durations[rows],
            boost=transformations[..., :3][valid],
            rotation=transformations[..., 3:][valid],
            dm=np.zeros((len(rows), 0)),
            dm_error=np.zeros((len(rows), 0)),
        )
        result = columns, corrections and take_rows(corrections, valid)

        # 6. Fit a DM.
        if self.wideband:
            profiles = self._correlated(spectra[valid], fixed.shift[valid], chans)
            result, lost = self.wideband.combine(result, slope_error[valid], *profiles)
            self.skipped["too faint for a wideband TOA"] += lost
            self.notes += self.wideband.notes
        return result


def time_archive(plan: Plan, source: Source) -> Iterator[ArchiveTOAs]:
    """The archive's TOAs, in one part or several: "Timing" in docs/method.md."""
    with open_with_template(source, plan) as paired:  # 1. Read, and pair with a template.
        archive, header, timer = paired.archive, _header(paired, plan), _Timer(paired, plan)
        blocks, size = [], 0
        for subints, channels in timer.blocks():
            # Extreme samples end as values that are not finite, and are counted as "no fit".
            with np.errstate(all="ignore"):
                blocks.append(timer.time_block(subints, channels))
            size += len(subints) * len(channels)
            last = (subints.stop, channels.stop) == archive.weights.shape
            if last or size >= _PART:
                timer.skipped["NaN"] += last * len(archive.damaged)
                joined = blocks[0]
                if blocks[1:]:
                    columns, corrections = zip(*blocks, strict=True)
                    joined = join_rows(columns), join_rows(corrections) if timer.corrector else None
                notes = tuple(dict.fromkeys(timer.notes))
                yield ArchiveTOAs(source.name, header, *joined, dict(+timer.skipped), notes)
                blocks, size, timer.notes, timer.skipped = [], 0, [], Counter()
