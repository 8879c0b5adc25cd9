"""Load a template from any supported file, told apart by content."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pint_jitter.archives.archive import MAX_BINS, MIN_BINS, Source, usable_spectra
from pint_jitter.archives.foreign import refuse_foreign
from pint_jitter.archives.formats import is_archive, open_archive
from pint_jitter.archives.npy import load_array
from pint_jitter.archives.polarisation import needs_four
from pint_jitter.archives.scrunch import defaraday, scrunch_frequency, scrunch_time
from pint_jitter.archives.templates.axis import is_axis
from pint_jitter.common.arrays import Array
from pint_jitter.common.binary import HEAD_BYTES
from pint_jitter.common.errors import JitterError, naming_file, unreadable
from pint_jitter.common.textfile import expand_home, read_text
from pint_jitter.core.shapes.fourier import separate, to_profiles
from pint_jitter.core.shapes.template import Template

MAX_TEMPLATE_SAMPLES = 2**26
SMOOTH_KEY = "PORTRAIT"  # early in the primary header of one that was built here

# Takes the name of a file and a warning about it.
Warn = Callable[[str, str], None]


def template_from_array(profiles: Array, name: str, source: str = "") -> Template:
    """A template from one profile (nbin,), or from dedispersed channels (channels, nbin)."""
    values = np.array(np.squeeze(profiles), float, ndmin=2)
    if values.ndim != 2 or not MIN_BINS <= values.shape[1] <= MAX_BINS:
        raise JitterError(
            f"a template must be one profile, or channels by bins, of {MIN_BINS} to {MAX_BINS} "
            f"bins; this has the shape {np.shape(profiles)}"
        )
    if not np.all(np.abs(values) < 1e100):
        raise JitterError("the template holds values that are not finite")
    if is_axis(values[0]):
        raise JitterError("the template begins with a row of bins or phases; give only the values")
    weights = 1.0 * (np.ptp(values, 1) > 0)
    if not weights.any():
        raise JitterError("the template is flat or has zero weight, so it has no pulse to match")
    return Template(name, source, np.nan, values, np.full(len(values), np.nan), weights)


def template_from_stokes(stokes: Array, name: str, source: str = "") -> Template:
    """A template from dedispersed channels (channels, npol, nbin)."""
    if not np.all(np.abs(stokes) < 1e100):
        raise JitterError("the template holds values that are not finite")
    return template_from_array(stokes[:, 0], name, source).with_stokes(np.array(stokes, float))


def array_template(values: Array, name: str, npol: int) -> Template:
    """With `npol` = 4, the last axis but one has I, Q, U and V."""
    if npol == 1:
        return template_from_array(values, name)
    if values.shape[-2:-1] != (npol,) or np.squeeze(values).ndim > 3:
        raise JitterError(
            "a full-Stokes template must be IQUV by bins, or channels by IQUV by bins; this has "
            f"the shape {values.shape}"
        )
    return template_from_stokes(values.reshape(-1, *values.shape[-2:]), name)


def _from_archive(
    name: str, reader: str, warn: Warn, *, channels: bool, total: bool, npol: int
) -> Template:
    source = Source(name, name)
    with open_archive(source, reader=reader, total=total, npol=npol, timed=False) as archive:
        archive = defaraday(archive)
        if not channels:
            archive = scrunch_frequency(archive, archive.nchan)
        elif archive.nchan > 1 and not archive.dedispersed:
            raise JitterError("is not dedispersed, as -P requires; run 'pam -D' on it")
        archive = scrunch_time(replace(archive, predictor=None), archive.nsub)
        for note in archive.notes:
            warn(name, note)
        if archive.nchan * archive.nbin > MAX_TEMPLATE_SAMPLES:
            raise JitterError("is too large for a template; scrunch it with pam")
        spectra = archive.read(range(1), range(archive.nchan))[0].astype(complex)
        weights = archive.weights[0] * usable_spectra(spectra, npol)[1]
        spectra = separate(np.where(weights[:, None] > 0, spectra, 0), npol)
        return replace(
            template_from_stokes(to_profiles(spectra, archive.nbin), name, archive.labels.name),
            centre_mhz=archive.centre_mhz,
            frequencies_mhz=archive.frequencies_mhz[0],
            weights=weights,
        )


def _from_text(name: str, *, paas: bool, total: bool, npol: int) -> Template:
    from pint_jitter.archives.templates.paas import is_paas, parse_paas, refuse_other_models
    from pint_jitter.archives.templates.text import parse_rows, pulsar_name

    text = read_text(name)
    refuse_other_models(text)
    if paas or is_paas(text):
        return replace(template_from_array(parse_paas(text), name), analytic=True)
    profiles, frequencies = parse_rows(text, total=total)
    template = template_from_stokes(profiles[:, :npol], name, pulsar_name(text))
    if frequencies is None:
        return template
    return replace(template, centre_mhz=float(frequencies.mean()), frequencies_mhz=frequencies)


def load_template(
    path: str | os.PathLike[str],
    *,
    reader: str = "direct",
    channels: bool = False,
    total: bool = True,
    npol: int = 1,
    paas: bool = False,
    warn: Warn = lambda name, message: None,
) -> Template:
    """Scrunched in time, and in frequency unless `channels`. See `open_archive` for the rest."""
    name = expand_home(os.fspath(path))
    try:
        with Path(name).open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise unreadable(name, error) from None
    is_array = head.startswith(b"\x93NUMPY") and not paas
    if is_archive(head) and not (paas or is_array):
        template = _from_archive(name, reader, warn, channels=channels, total=total, npol=npol)
        return replace(template, smooth=f"{SMOOTH_KEY}=".encode() in head)
    with naming_file(name):
        refuse_foreign(head)
        if is_array:
            values = load_array(name)
            if values.size > MAX_TEMPLATE_SAMPLES:
                raise JitterError("is too large for a template")
            template = array_template(values, name, npol)
        else:
            template = _from_text(name, paas=paas, total=total, npol=npol)
        if template.npol != npol:
            raise needs_four(template.npol)
        if template.nchan > 1 and not channels:
            raise JitterError(
                f"has {template.nchan} channels but no DM to dedisperse them by; scrunch it "
                "first, or use -P if they are aligned"
            )
    return template
