"""Time one archive."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pint_jitter.archives.jobs import apply_jobs
from pint_jitter.archives.observation import Observation, block_index, usable_spectra
from pint_jitter.archives.psrfits.loader import Source, open_archive
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.fourier import bin_offset, wrap
from pint_jitter.core.shape import MIN_MODEL_BINS
from pint_jitter.core.template import Template
from pint_jitter.core.timing.measurement import goodness_of_fit
from pint_jitter.core.timing.pat import fdm_harmonics, fit_fdm, fit_pgs, last_harmonic
from pint_jitter.output.results import ArchiveTOAs
from pint_jitter.pipeline.pairing import (
    match_channels,
    model_notes,
    nearest_template,
    template_notes,
)
from pint_jitter.pipeline.timing.correction import Corrector
from pint_jitter.pipeline.timing.plan import CORRECTING, Plan

# Results are handed on in parts of about this many TOAs, so that memory stays flat.
_PART = 2**14
_BRIGHTER = (
    "it is far brighter than the training data, so its errors are mostly an allowance for jitter "
    "that training could not measure, and may be several times too large; train on data like it"
)


@dataclass(frozen=True)
class Prepared:
    """An archive after its jobs, its template, and a name for it that survives renaming.

    `fingerprint` is taken only where the run trained on its own archives.
    """

    archive: Observation
    template: Template
    identity: str
    fingerprint: str


@contextmanager
def prepare(source: Source, plan: Plan) -> Iterator[Prepared]:
    reading = plan.reading
    with open_archive(source, reader=reading.reader, total=reading.total) as archive:
        facts = [archive.labels[key] for key in ("name", "site", "rcvr", "backend")]
        facts += map(str, (archive.epochs.days[0], archive.epochs.seconds[0], archive.centre_mhz))
        fingerprint = archive.fingerprint() if plan.cross_fit.blocks else ""
        archive = apply_jobs(archive, reading.jobs)
        template = nearest_template(plan.templates, archive)
        if plan.fitting.per_channel:
            archive, template = match_channels(archive, template)
        if template.analytic:
            template = template.resampled(archive.nbin)
        identity = hashlib.sha256(ascii([*facts, archive.nsub]).encode()).hexdigest()[:12]
        yield Prepared(archive, template, identity, fingerprint)


def _header(prepared: Prepared, plan: Plan) -> dict[str, str]:
    archive, template = prepared.archive, prepared.template
    header = dict(archive.labels) | {
        "nbin": str(archive.nbin),
        "nchan": str(archive.nchan),
        "nsubint": str(archive.nsub),
        "freq": f"{archive.centre_mhz:.15g}",
        "bw": f"{archive.bandwidth_mhz:.15g}",
        "chan_bw": f"{abs(archive.bandwidth_mhz) / archive.nchan:.4g}",
        "dm": f"{archive.dm:.15g}",
        "dmc": str(int(archive.dedispersed)),
        "length": f"{archive.durations.sum():.15g}",
        "tsub": f"{archive.durations[0]:.6g}",
        "period": f"{archive.periods[0]:.14g}",
        "be_delay": f"{archive.backend_delay:.14g}",
        "template": template.name,
        "template_flag": "model" if template.analytic else "tmplt",
        "algorithm": plan.fitting.algorithm,
        "observation": prepared.identity,
    }
    if archive.original_channels is not None:
        header["nch"] = str(archive.original_channels // archive.nchan)
    if plan.model:
        header["model"] = plan.model.hash
        if len(plan.model.bands) > 1:
            header["band_correlation"] = f"{plan.model.band_correlation:.2f}"
    return header


class _Timer:
    """Turns blocks of profiles into columns, and counts the profiles that it skips."""

    def __init__(self, prepared: Prepared, plan: Plan) -> None:
        archive, template = self.archive, self.template = prepared.archive, prepared.template
        self.fitting = fitting = plan.fitting
        self.skipped: Counter[str] = Counter()
        self.notes = [*archive.notes, *template_notes(archive, template)]
        self.limit = fitting.harmonics
        if fitting.choose_harmonics and not self.limit:
            self.limit = last_harmonic(template.harmonics)
        self.count = fdm_harmonics(archive.nbin, template.nbin, self.limit)
        # A zapped channel of the template still needs some shape for the arithmetic.
        self.harmonics = np.where(template.weights[:, None] > 0, template.harmonics, 1.0)
        self.corrector = None
        if plan.model and fitting.algorithm in CORRECTING:
            if archive.nbin < MIN_MODEL_BINS:
                raise JitterError(f"has {archive.nbin} bins, and correction needs {MIN_MODEL_BINS}")
            self.notes += model_notes(archive, plan.model)
            used = self.harmonics[:, : self.count]
            self.corrector = Corrector(archive, prepared.fingerprint, plan, plan.model, used)

    def _skip(self, reason: str, valid: Array, good: Array) -> Array:
        if count := int(np.count_nonzero(valid & ~good)):
            self.skipped[reason] += count
        return valid & good

    def fit(self, subints: range, channels: range) -> dict[str, Array]:
        """Columns in turns, with a row for each profile that gives a TOA."""
        archive, template, fitting = self.archive, self.template, self.fitting
        own = slice(channels.start, channels.stop) if template.nchan > 1 else slice(None)
        spectra = archive.read(subints, channels)
        finite, varied = usable_spectra(spectra)
        valid = self._skip(
            "zero weight",
            np.ones_like(finite),
            archive.weights[block_index(subints, channels)] != 0,
        )
        valid = self._skip("zero weight in the template", valid, template.weights[own] > 0)
        valid = self._skip("flat", self._skip("NaN", valid, finite), varied)
        if not valid.all():
            spectra[~valid] = 1.0
        arguments = spectra, archive.nbin, self.harmonics[own], template.nbin
        if fitting.algorithm == "PGS":
            fixed = fit_pgs(*arguments, limit=self.limit)
            scales = fit_fdm(*arguments) if fitting.flux else fixed
            columns = {"gof": np.ones(valid.shape)}
        else:
            integrate = fitting.integrate and not self.corrector
            fixed = scales = fit_fdm(*arguments, limit=self.limit, integrate=integrate)
            # What -n leaves out may still be pulse, so the noise comes from no lower than without.
            unused = spectra[..., max(self.count, fdm_harmonics(archive.nbin, template.nbin)) + 1 :]
            columns = {} if self.corrector else {"gof": goodness_of_fit(fixed.noise, unused)}
        shift = wrap(fixed.shift + bin_offset(archive.nbin, template.nbin))
        columns |= {
            "shift": shift + fitting.positive * (shift < 0),
            "error": fixed.shift_error,
            # pat takes the noise's share out of the squared S/N.
            "snr": np.sqrt(np.maximum(fixed.snr**2 - 1 / columns.get("gof", 1.0), 0)),
            "flux": scales.amplitude * template.fluxes[own],
            "flux_error": scales.amplitude_error * np.abs(template.fluxes[own]),
        }
        if self.corrector:
            columns |= self.corrector.correct(subints, spectra, valid, fixed)
            columns["shift"] += columns["correction"]
            self.notes += [_BRIGHTER] * self.corrector.extrapolated
        sound = np.isfinite(columns["shift"] + columns["error"]) & (columns["error"] > 0)
        valid = self._skip("no fit", valid, sound)
        rows, chans = np.nonzero(valid)
        index = {"subint": rows + subints.start, "chan": chans + channels.start}
        return index | {name: values[valid] for name, values in columns.items()}

    def finish(self, blocks: list[dict[str, Array]]) -> dict[str, Array]:
        """Join blocks, and go from turns to times."""
        archive = self.archive
        columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        where = subints, _ = columns["subint"], columns["chan"]
        epochs, periods = archive.epochs[subints], archive.periods[subints]
        arrivals = epochs.plus(columns["shift"] * periods + archive.backend_delay)
        for name, renamed in (
            ("error", "error_us"),
            ("correction", "jitcorr_us"),
            ("shared", "jiterr_us"),
        ):
            if name in columns:
                columns[renamed] = columns.pop(name) * periods * 1e6
        return {
            "mjd_day": arrivals.days,
            "mjd_seconds": arrivals.seconds,
            "frequency_mhz": archive.reference_frequencies_mhz[where],
            **columns,
            "channel_mhz": archive.frequencies_mhz[where],
            "weight": archive.weights[where],
            "epoch_day": epochs.days,
            "epoch_seconds": epochs.seconds,
            "period": periods,
            "duration": archive.durations[subints],
        }


def time_archive(plan: Plan, source: Source) -> Iterator[ArchiveTOAs]:
    """The archive's TOAs, in one part or several."""
    with prepare(source, plan) as prepared:
        archive, header = prepared.archive, _header(prepared, plan)
        timer = _Timer(prepared, plan)
        blocks: list[dict[str, Array]] = []
        size = 0
        for subints, channels in archive.blocks(whole=bool(timer.corrector)):
            # Extreme samples end as values that are not finite, and are counted as "no fit".
            with np.errstate(all="ignore"):
                blocks.append(timer.fit(subints, channels))
            size += len(subints) * len(channels)
            last = (subints.stop, channels.stop) == archive.weights.shape
            if last and archive.damaged:
                timer.skipped["NaN"] += len(archive.damaged)
            if last or size >= _PART:
                notes = tuple(dict.fromkeys(timer.notes))
                yield ArchiveTOAs(
                    source.name, header, timer.finish(blocks), dict(timer.skipped), notes
                )
                blocks, size, timer.notes, timer.skipped = [], 0, [], Counter()
