"""TIMER archives, built here byte by byte from a simulation with a known truth."""

import gzip
import re
import struct
import tracemalloc
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from support import POLARISED, seconds_of, toa_lines, with_components

import pint_jitter as pj
from pint_jitter.archives.archive import Source
from pint_jitter.archives.formats import open_archive
from pint_jitter.archives.timer.header import has_swapped_receptors, parse_header
from pint_jitter.common.errors import FileError
from pint_jitter.core.shapes.fourier import separate, to_profiles
from pint_jitter.simulation import simulate

SHAPE = {"polarisations": 4, "channels": 4, "subints": 3, "bins": 128, "snr": 1e6}
RECIPE = replace(with_components(POLARISED, modulation=0.0), dm=10.0, offset_turns=0.1, **SHAPE)
DATA = simulate(RECIPE)
DAY, SECONDS, PERIOD = 58000, 43200 + 10 * np.arange(3), 0.005
# Offset, struct code and value, from the format's C structure.
FIELDS = {
    "machine": (64, "8s", b"DSPSR"),
    "version": (72, "f", -1.0),
    "fraction": (104, "d", 0.5),
    "mjd": (112, "i", DAY),
    "name": (144, "16s", b"J0000+0000"),
    "dm": (192, "f", RECIPE.dm),
    "turns": (196, "i", 1),
    "seconds": (216, "f", 10.0),
    "telescope": (264, "16s", b"Parkes"),
    "centre": (336, "d", 1400.0),
    "bandwidth": (344, "d", 400.0),
    "mode": (364, "i", 6),
    "linear": (376, "i", 1),
    "y_offset": (484, "f", 0.0),
    "supplement": (492, "i", 0),
    "rm": (496, "f", 0.0),
    "corrected": (624, "i", 0),
    "obstype": (632, "i", 0),
    "records": (684, "i", 1),
    "software": (692, "128s", b"dspsr"),
    "backend": (820, "8s", b"unknown"),
    "receiver": (832, "8s", b"MULTI"),
}
POLYCO = """\
J0000+0000  4-Sep-17  120000.00   58000.50000000000            10.000000  0.000 -6.000
     1000000000.000000  200.000000000000    7  120    3  1400.000
  0.00000000000000000D+00  0.00000000000000000D+00  0.00000000000000000D+00
"""
I, Q, U, V = np.moveaxis(DATA.profiles, 2, 0)  # noqa: E741
STORED = {
    "Stokes": (DATA.profiles, {}),
    "one scale": (DATA.profiles, {"records": 0}),
    "linear feeds": (np.stack([I + Q, I - Q, U, V], 2) / 2, {"mode": 2}),
    "circular feeds": (np.stack([I + V, I - V, Q, U], 2) / 2, {"mode": 2, "linear": 0}),
    "baseband header": (DATA.profiles, {"backend": b"baseband", "extra": bytes(184)}),
    "two powers": (np.stack([I + Q, I - Q], 2) / 2, {"mode": 1}),
    "total intensity": (I[:, :, None], {"mode": 0}),
}


def packed(values, axis):
    low = values.min(axis, keepdims=True)
    step = np.ptp(values, axis, keepdims=True) / 65535
    return np.rint((values - low) / step).astype(">u2").tobytes(), step.item(), low.item()


def timer(profiles=DATA.profiles, predictor=POLYCO, extra=b"", order=">", **changes):
    """The bytes of an archive of `profiles` (sub-integrations, channels, polarisations, bins)."""
    (nsub, nchan, npol, nbin), header = profiles.shape, bytearray(1024)
    sizes = [(208, nbin), (232, nsub), (248, nchan), (296, len(predictor)), (828, len(extra))]
    for offset, value in sizes:
        struct.pack_into(f"{order}i", header, offset, value)
    for name, (offset, code, value) in FIELDS.items():
        struct.pack_into(order + code, header, offset, changes.get(name, value))
    places = (np.arange(nchan) + 0.5) / nchan - 0.5
    frequencies = 1400 + changes.get("bandwidth", 400) * places
    pieces = [header, extra, predictor.encode()]
    for seconds, rows in zip(SECONDS, profiles.swapaxes(1, 2), strict=False):
        pieces.append(struct.pack(">12xid8xd16xf12xd48x", DAY, seconds / 86400, PERIOD, 1.1, 10))
        if not changes.get("records", 1):
            samples, step, low = packed(rows, None)
            pieces += struct.pack(">ff", step, low), samples
            continue
        pieces.append(bytes(4 * nchan * (1 + 2 * npol)))
        for pol, channel in np.ndindex(npol, nchan):
            samples, step, low = packed(rows[pol, channel], 0)
            about = frequencies[channel], nbin, pol, 1, 1 / step, low
            pieces += struct.pack(">fiifff", *about), samples
    return b"".join(pieces)


@pytest.fixture
def timed(jpat, tmp_path):
    def run(content, *words):
        (tmp_path / "a").write_bytes(content)
        template = timer(DATA.template[None, None], predictor="", corrected=0x10)
        (tmp_path / "std").write_bytes(template)
        return jpat("-ftempo2", "-s", tmp_path / "std", *words, tmp_path / "a")

    return run


def misses_ns(text):
    """Against the pulse that the true spin and DM put nearest to each TOA."""
    frequencies = np.array([float(line.split()[1]) for line in toa_lines(text)])
    seconds = (seconds_of(text) - Decimal(86400 * DAY)).astype(float)
    offset = DATA.shifts[0, 0] * PERIOD - RECIPE.dm / 2.41e-4 / 1250**2
    late = seconds - offset - RECIPE.dm / 2.41e-4 / frequencies**2
    return 1e9 * ((late + PERIOD / 2) % PERIOD - PERIOD / 2)


def stokes_of(content, path):
    path.write_bytes(content)
    with open_archive(Source(path.name, str(path)), npol=4) as archive:
        spectra = archive.read(range(archive.nsub), range(archive.nchan))
    return to_profiles(separate(spectra, 4), archive.nbin)


@pytest.mark.parametrize("name", STORED)
def test_every_layout_gives_the_true_toas(timed, tmp_path, name):
    profiles, fields = STORED[name]
    content, four = timer(profiles, **fields), profiles.shape[2] == 4
    for words, count in ([], 12), (["-FT"], 1), (["-p"] * four, 12):
        run = timed(content, *words)
        assert (run.status, run.err) == (0, "")
        assert misses_ns(run.out) == pytest.approx(np.zeros(count), abs=2)
    if four:
        assert np.abs(stokes_of(content, tmp_path / "a") - DATA.profiles).max() < 1e-4
    assert timed(gzip.compress(content)).out == timed(content).out


@pytest.mark.parametrize(
    ("fields", "sign"),
    [
        ({}, -1),
        ({"corrected": 0x40}, 1),
        ({"machine": b"CPSR2", "version": 17.5}, -1),
        ({"machine": b"CPSR2", "version": 19.0}, 1),
    ],
)
def test_a_lower_sideband_reverses_v_until_corrected(tmp_path, fields, sign):
    found = stokes_of(timer(bandwidth=-400.0, **fields), tmp_path / "a")
    assert np.abs(found[:, :, 3] - sign * V).max() < 1e-4


@pytest.mark.parametrize(
    ("cause", "fields"),
    [
        ("little-endian", {"order": "<"}),
        ("S2", {"machine": b"S2"}),
        ("CPSR before", {"machine": b"CPSR", "mjd": 51000}),
        ("FPTM", {"machine": b"FPTM", "mjd": 49000}),
        ("psrdisp", {"machine": b"CPSR2", "software": b"psrdisp", "version": 15.0}),
        ("version 8", {"backend": b"baseband", "version": 8.0}),
        ("scintillation", {"backend": b"scint"}),
        ("correlator mode 3", {"mode": 3}),
        ("2 turns", {"turns": 2}),
        ("calibrator", {"obstype": 1}),
        ("not its predictor's", {"predictor": POLYCO.replace("200.0", "201.0")}),
    ],
)
def test_what_cannot_be_trusted_is_refused_by_name(timed, cause, fields):
    run = timed(timer(**fields))
    assert (run.status, toa_lines(run.out), cause in run.err) == (1, [], True), run.err


@pytest.mark.parametrize("text", [POLYCO[:-30], "PSRJ J0437-4715\nF0 173.7", "ChebyModel 1", "2"])
def test_other_text_in_place_of_a_predictor_changes_no_toa(timed, text):
    run, usual = timed(timer(predictor=text)), toa_lines(timed(timer(predictor="")).out)
    assert usual
    assert (run.status, toa_lines(run.out)) == (0, usual), run.err


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("records", [0, 1])
def test_damage_gives_only_our_error_in_little_memory(tmp_path, records):
    whole, path, rng = timer(records=records), tmp_path / "a", np.random.default_rng(records)
    words = [b"\x7f\xff\xff\xff", b"\xff\xff\xff\xff", b"\x00\x10\x00\x00", b"\x7f\x80\x00\x01"]
    damaged = [whole[:length] for length in rng.integers(1, len(whole), 60)]
    used = [208, 232, 248, 296, 300, *(offset for offset, _, _ in FIELDS.values())]
    for at in (*used, *rng.integers(1024, 1700, 60)):
        damaged += [whole[:at] + word + whole[at + 4 :] for word in (*words, rng.bytes(4))]
    outcomes = []
    tracemalloc.start()
    for content in damaged:
        try:
            outcomes.append(stokes_of(content, path).shape)
        except FileError as error:
            outcomes.append(error.name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(outcomes[:60]) == {"a"}
    assert set(outcomes) == {"a", DATA.profiles.shape}
    assert peak < 2**24


@pytest.mark.parametrize(
    ("name", "template", "options"),
    [
        ("gmrt_J1909.fits", "gmrt_J1909.std", {"jobs": "F"}),
        ("parkes_J1644_stokes.ar", "parkes_J1644_stokes.std", {"jobs": "F 4", "polarised": True}),
    ],
)
def test_real_archives_give_what_their_psrfits_does(real, name, template, options):
    options |= {"template": f"templates/{template}", "reader": "direct"}
    paths = (real / "timer" / name).with_suffix(".ar"), name
    ours, theirs = (pj.measure(path, **options).to_table() for path in paths)
    gaps_us = 1e6 * (ours["mjd_seconds"] - theirs["mjd_seconds"])
    # TIMER keeps the band and the DM in single precision, which moves the GMRT's TOA by 10 ns.
    assert np.all(np.abs(gaps_us) < 0.2 * theirs["error_us"])


@pytest.mark.parametrize(
    "predictor",
    [" " * 31 + POLYCO[31:], " " * 10 + POLYCO[10:], " " * 99, re.sub("[1-9]", "0", POLYCO)],
    ids=["no name or date", "no name", "spaces", "zeros"],
)
def test_a_blank_polyco_changes_no_toa(timed, predictor):
    run = timed(timer(predictor=predictor))
    assert (run.status, run.out) == (0, timed(timer()).out)


def test_a_real_polyco_with_no_name_gives_pats_toas(jpat, real):
    folder = real.parent / "reports" / "timer-blank-polyco"
    words = "-A", "FDM", "-e", "mcmc=0", "-f", "tempo2", "-s", "templates/gbt_J0337.std"
    ours = seconds_of(jpat(*words, folder / "data.ar").out)
    assert np.abs(ours - seconds_of((folder / "pat.tim").read_text())).max() < 1e-8


@pytest.mark.parametrize(
    ("changes", "swapped"),
    [({}, True), ({"y_offset": 0}, False), ({"corrected": 0x8}, False), ({"rm": 0}, False)],
)
def test_swapped_receptors_with_an_rm_draw_a_warning(timed, changes, swapped):
    run = timed(timer(**{"y_offset": 180, "supplement": -2, "rm": 1.0} | changes), "-p")
    assert ("receptors are swapped" in run.err) == swapped


def test_a_real_left_handed_feed_is_recognised(real):
    for name, swapped in (("parkes_J1644_stokes.ar", True), ("gmrt_J1909.ar", False)):
        assert has_swapped_receptors(parse_header((real / "timer" / name).read_bytes())) == swapped
