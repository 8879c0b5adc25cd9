"""However a back end stored its four polarisations, the same Stokes parameters come out."""

from dataclasses import replace

import numpy as np
import pytest
from support import ARCHIVES, POLARISED, edited, with_components

from pint_jitter.archives.archive import Source
from pint_jitter.archives.formats import open_archive
from pint_jitter.archives.jobs import apply_jobs, parse_jobs
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.fourier import separate, to_profiles
from pint_jitter.simulation import simulate, simulate_archives

STEADY = with_components(POLARISED, modulation=0.0)
RECIPE = replace(STEADY, polarisations=4, channels=8, subints=2, snr=1e7)
TRUTH = simulate(RECIPE).template
LINEAR = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]) / 2
CIRCULAR = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 0, 0], [0, 0, 1, 0]]) / 2
CONJUGATE = np.diag([1, 1, 1, -1])


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return simulate_archives(RECIPE, tmp_path_factory.mktemp("stokes")).archives[0]


def stokes_of(path, reader="direct", jobs=""):
    with open_archive(Source(str(path), str(path)), reader=reader, npol=4) as found:
        found = apply_jobs(found, parse_jobs(jobs))
        spectra = found.read(range(found.nsub), range(found.nchan))
        return to_profiles(separate(spectra, 4), found.nbin)


def stored_as(matrix, kind, corrected=0, **cards):
    def change(hdus):
        rows = hdus["SUBINT"].data
        scales, offsets = (rows[name].reshape(2, 4, 8, 1) for name in ("DAT_SCL", "DAT_OFFS"))
        values = np.einsum("ij,njcb->nicb", matrix, rows["DATA"] * scales + offsets)
        rows["DATA"], rows["DAT_SCL"], rows["DAT_OFFS"] = np.rint(2e4 * values), 5e-5, 0
        hdus["SUBINT"].header["POL_TYPE"] = kind
        hdus["HISTORY"].data["BE_CORR"] = corrected
        hdus[0].header.update(cards)

    return change


STORED = {
    "Stokes": stored_as(np.eye(4), "IQUV"),
    "linear feeds": stored_as(LINEAR, "AABBCRCI"),
    "circular feeds": stored_as(CIRCULAR, "AABBCRCI", FD_POLN="CIRC"),
    "Stokes, circular feeds": stored_as(np.eye(4), "IQUV", FD_POLN="CIRC"),
    "reversed phase": stored_as(CONJUGATE @ LINEAR, "AABBCRCI", BE_PHASE=-1),
    "the same, circular": stored_as(CONJUGATE @ CIRCULAR, "AABBCRCI", BE_PHASE=-1, FD_POLN="CIRC"),
    "reversed, but corrected since": stored_as(LINEAR, "AABBCRCI", 1, BE_PHASE=-1),
    "WBCORR's halves": stored_as(
        np.diag([1, 1, 0.5, 0.5]) @ LINEAR, "AABBCRCI", BACKEND="WBCORR", HDRVER="1.12"
    ),
}


@pytest.mark.parametrize("reader", ["pypulse", "direct"])
@pytest.mark.parametrize("name", STORED)
def test_every_convention_gives_the_sky(archive, tmp_path, name, reader):
    def with_history(hdus):
        STORED[name](hdus)
        hdus["HISTORY"].data["POL_TYPE"] = hdus["SUBINT"].header["POL_TYPE"]

    found = stokes_of(edited(archive, tmp_path / "a.ar", with_history), reader)
    assert np.abs(found - TRUTH).max() < 3e-4


def test_an_uncorrected_lower_sideband_reverses_the_phase(archive, tmp_path):
    def change(hdus):
        stored_as(CONJUGATE @ LINEAR, "AABBCRCI", BE_DCC=0)(hdus)
        hdus["SUBINT"].header["CHAN_BW"] *= -1

    assert np.abs(stokes_of(edited(archive, tmp_path / "a.ar", change)) - TRUTH).max() < 3e-4


@pytest.mark.parametrize("jobs", ["F", "defaraday", "R,F 2,R", "state Coherence,FT"])
def test_jobs_take_out_the_headers_faraday_rotation(tmp_path, jobs):
    path = simulate_archives(replace(RECIPE, rm=60.0), tmp_path).archives[0]
    assert np.abs(stokes_of(path) - TRUTH).max() > 0.5
    assert np.abs(stokes_of(path, jobs=jobs) - TRUTH).max() < 3e-4


def test_faraday_rotation_raises_the_angle_at_long_wavelengths(tmp_path):
    _, q, u, _ = stokes_of(simulate_archives(replace(RECIPE, rm=5.0), tmp_path).archives[0])[0].T[
        128
    ]
    squares = (299.792458 / (1225 + 50 * np.arange(8))) ** 2
    assert np.polyfit(squares, np.arctan2(u, q) / 2, 1)[0] == pytest.approx(5, abs=0.01)


def test_total_intensity_is_refused_by_name():
    with pytest.raises(JitterError, match=r"0000\.ar: has 1 polarisation, and -p"):
        stokes_of(ARCHIVES[0])
