import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from across_band import DIRECT, LIKE_J0437, Epochs, wide_band
from astropy.io import fits
from support import POLARISED, edited, rewrite_profiles, rms, seconds_of, toa_lines, with_header

import pint_jitter as pj
from pint_jitter.simulation import simulate_archives

BRIGHT = wide_band(POLARISED, LIKE_J0437, bins=256, dm_variation=2e-5)
STEEPER = replace(BRIGHT.components[0], spectral_index=-1.6)
BRIGHT = replace(BRIGHT, components=(STEEPER, *BRIGHT.components[1:]))


@pytest.fixture(scope="module")
def epochs(tmp_path_factory):
    return Epochs(BRIGHT, tmp_path_factory.mktemp("epochs"), 30, 0)


@pytest.fixture(scope="module")
def portrait(epochs):
    return pj.build_template(epochs.known, **DIRECT)


def spread(fits):
    return fits.misses.std(0)


@pytest.mark.parametrize(
    ("pulsar", "radiometer_ns"), [("J1909", 8), ("J0030", 25), ("B1855", 3000), ("J1012", 3000)]
)
def test_it_times_other_channels_as_the_true_one_does(shared, tmp_path, pulsar, radiometer_ns):
    recipe = wide_band(pulsar, (50, radiometer_ns), dm_variation=2e-5)
    known = Epochs(recipe, tmp_path / "known", 60, 0)
    new = Epochs(replace(recipe, channels=24, seed=1), tmp_path / "new", 0, 60)
    built = pj.build_template(known.known, **DIRECT)
    assert np.all(spread(new.plain(built)) < 1.05 * spread(new.plain()))

    # Its own epochs are not drawn to where it aligned them, and keep their errors.
    ours, true = known.plain(built, known.known), known.plain(archives=known.known)
    assert spread(ours) == pytest.approx(spread(true), rel=0.1)
    assert np.median(ours.errors / true.errors, 0) == pytest.approx(1, abs=0.03)


def test_the_median_epoch_gets_no_shift_and_the_headers_dm(epochs, portrait):
    options = {"wideband": 1, "dm_frame": "topocentric", "algorithm": "FDM"} | DIRECT
    table = pj.measure(epochs.known, template=portrait, **options).to_table()
    assert np.median(table["dm"]) == pytest.approx(BRIGHT.dm, abs=np.median(table["dm_error"]))
    table = pj.measure(epochs.known, template=portrait, jobs="F", **DIRECT).to_table()
    at_centre = np.abs(table["frequency_mhz"] - BRIGHT.frequency_mhz) < 1e-6
    assert at_centre.all()
    assert abs(np.median(table["shift"])) < 1e-4


@pytest.mark.parametrize("old", ["portrait", "template"])
def test_tied_to_an_old_template_it_needs_no_jump(epochs, old):
    old = getattr(epochs.files, old)
    built = pj.build_template(epochs.known, tie=old, **DIRECT)
    with pytest.warns(pj.JitterWarning) if old.suffix == ".std" else np.errstate():
        before = epochs.plain(old, epochs.known)
    gaps = epochs.plain(built, epochs.known).misses - before.misses
    assert np.all(np.abs(gaps.mean(0)) < 0.3 * gaps.std(0) + 0.1 * spread(before))
    assert built.phase_zero == built.dm_zero == f"tied to {old}"


def test_the_command_writes_the_file_its_record_and_a_plot(
    epochs, portrait, tmp_path, command, jpat
):
    path = tmp_path / "p.fits"
    run = command("template", "-o", path, "--workers", 2, *epochs.known[::-1])
    assert (run.status, run.err) == (0, "")
    assert run.out.startswith(portrait.summary())
    assert (tmp_path / "p.fits.png").read_bytes().startswith(b"\x89PNG")
    header = fits.getheader(path)
    assert (header["ZERO_PHS"], header["ZERO_DM"]) == (portrait.phase_zero, portrait.dm_zero)
    finer = simulate_archives(replace(BRIGHT, channels=32, archives=1), tmp_path).archives
    assert len(toa_lines(jpat("-P", "-f", "tempo2", "-s", path, *finer).out)) == 32


@pytest.mark.skipif(not shutil.which("pat"), reason="needs PSRCHIVE's pat")
def test_pat_reads_it(epochs, portrait, tmp_path, jpat):
    portrait.write(tmp_path / "p.fits")
    words = ["-A", "FDM", "-e", "mcmc=0", "-f", "tempo2", "-P", "-s", tmp_path / "p.fits"]
    theirs = subprocess.run(["pat", *words, epochs.known[0]], capture_output=True, text=True)
    gaps = seconds_of(theirs.stdout) - seconds_of(jpat(*words, epochs.known[0]).out)
    assert len(gaps) == 16
    assert max(map(abs, gaps)) < 1e-9


def test_a_single_profile_warns_of_the_dm_and_a_portrait_does_not(epochs, portrait, tmp_path, jpat):
    pj.build_template(epochs.known, channels=1, **DIRECT).write(tmp_path / "one.fits")
    portrait.write(tmp_path / "p.fits")
    assert fits.getval(tmp_path / "one.fits", "OBSNCHAN") == 1
    assert "'pint-jitter template'" in jpat("-s", tmp_path / "one.fits", epochs.known[0]).err
    assert not jpat("-P", "-s", tmp_path / "p.fits", epochs.known[0]).err
    flat = simulate_archives(
        replace(BRIGHT, components=POLARISED.components, archives=20), tmp_path
    )
    assert not jpat("-s", flat.template, *flat.archives).err


def test_training_without_a_template_builds_the_same_portrait(epochs, portrait):
    model = pj.train(epochs.known, par=epochs.files.par, **DIRECT)
    assert np.array_equal(model.template.profiles, portrait.template.profiles)


def likeness(portrait, files):
    """The least correlation of any channel with the true portrait's, at the same zeros."""
    true = fits.getdata(files.portrait, "SUBINT")["DATA"][0, 0].astype(float)
    pairs = zip(portrait.template.profiles, true, strict=True)
    return min(np.corrcoef(*pair)[0, 1] for pair in pairs)


def test_bad_epochs_and_channels_are_left_out(tmp_path):
    files, rng = simulate_archives(replace(BRIGHT, archives=20), tmp_path), np.random.default_rng(0)
    wave = np.sin(2 * np.pi * 7 * np.arange(256) / 256)
    rewrite_profiles(files.archives[0], lambda profiles: 0.01 * rng.standard_normal(profiles.shape))
    rewrite_profiles(
        files.archives[1], lambda profiles: 0.6 * profiles + 0.3 * np.roll(profiles, 40, -1)
    )
    for path in files.archives[2:8]:
        rewrite_profiles(
            path, lambda profiles: profiles + 0.05 * wave * (np.arange(16) == 3)[:, None]
        )
    built = pj.build_template(files.archives, tie=files.portrait, **DIRECT)
    assert built.left_out == tuple(map(str, files.archives[:2]))
    assert likeness(built, files) > 1 - 1e-5


def test_wrong_dms_and_drifts_do_not_smear_it(tmp_path):
    recipe = replace(BRIGHT, archives=8, subints=16, offset_turns=0.3, drift_turns=0.3)
    files = simulate_archives(replace(recipe, dm_variation=0.05), tmp_path)
    for path in files.archives:
        edited(path, path, lambda hdus: hdus["SUBINT"].header.update(DM=10.4))
    assert "line up" in pj.build_template(files.archives, **DIRECT).dm_zero
    assert likeness(pj.build_template(files.archives, tie=files.portrait, **DIRECT), files) > 0.9999


def test_full_stokes_serves_matrix_matching_despite_faraday_rotation(tmp_path):
    recipe = replace(BRIGHT, polarisations=4, faraday_rad=1.0, bins=128, channels=8)
    epochs = Epochs(recipe, tmp_path, 60, 40)
    built = pj.build_template(epochs.known, polarised=True, **DIRECT)
    assert built.template.npol == 4
    assert np.all(spread(epochs.plain(built)) < 1.05 * spread(epochs.plain()))


def test_two_pulsars_and_too_little_signal_are_refused(epochs, tmp_path, command):
    other = with_header(epochs.known[1], tmp_path / "other.ar", SRC_NAME="J1909-3744")
    faint = simulate_archives(replace(BRIGHT, snr=0.05, archives=20), tmp_path).archives
    for archives, cause in ([epochs.known[0], other], "for each pulsar"), (faint, "too faint"):
        run = command("template", "-o", tmp_path / "p.fits", *archives)
        assert run.status == 1
        assert cause in run.err
        assert not (tmp_path / "p.fits").exists()


@pytest.mark.parametrize("name", ["meerkat_J0437.ar", "gmrt_J1909.fits", "parkes/*"])
def test_a_real_portrait_leaves_noise(real, name):
    built = pj.build_template(name, **DIRECT)
    assert built.degree > 0
    assert rms(built.residuals) == pytest.approx(1, abs=0.1)


def test_a_dead_channel_and_coloured_noise_are_not_taken_for_the_pulse(real):
    profiles = pj.build_template("iar_J0437.ar", **DIRECT).template.profiles
    assert np.mean(profiles > 0.5 * profiles.max(1, keepdims=True)) < 0.05
