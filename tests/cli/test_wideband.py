"""Wideband TOAs, against a known truth and against pat."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from dispersed import FAINT, Dispersed, fit_year, year_at_green_bank
from support import POLARISED, edited, flags_of, seconds_of, toa_lines, with_header

import pint_jitter as pj
import pint_jitter.noise
from pint_jitter.simulation import expected_errors

RECIPE = replace(FAINT, bins=256, snr=28.0)
FEW = replace(RECIPE, archives=1, subints=12, seed=2)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    known = Dispersed(RECIPE, tmp_path_factory.mktemp("known"), spread=0.0)
    return pj.train(known.paths, known.template, reader="direct")


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return Dispersed(FEW, tmp_path_factory.mktemp("few"))


def wideband(paths, model=None, **options):
    options = {"wideband": 1, "reader": "direct", "dm_frame": "topocentric"} | options
    return pj.measure(paths, model, **options).to_table()


def bound(recipe):
    return expected_errors(replace(recipe, channels=1, snr=recipe.snr * recipe.channels**0.5)).bound


@pytest.mark.parametrize(
    ("changes", "header"),
    [({}, {}), ({}, {"offset": 12.0}), ({}, {"dedispersed": True}), ({"snr": 1.4}, {})],
    ids=["ordinary", "wrapped", "dedispersed", "no channel detected"],
)
def test_corrected_toas_reach_the_bound_with_honest_errors(trained, tmp_path, changes, header):
    recipe = replace(RECIPE, archives=1, subints=256, seed=1, **changes)
    fresh = Dispersed(recipe, tmp_path, spread=3e-3, **header)
    table = wideband(fresh.paths, trained)
    size, toa, dm = fresh.scores(table)
    assert len(table) == 256
    assert size < 1.15 * bound(recipe)
    assert (toa, dm) == pytest.approx((1, 1), abs=0.15)


def test_the_shared_error_is_in_the_toa_and_not_in_the_dm(trained, few):
    table = wideband(few.paths, trained)
    channels = pj.measure(few.paths, trained, reader="direct").to_table()
    for row, own in zip(table, channels.group_by("subint").groups, strict=True):
        weights = np.array(own["error_us"]) ** -2
        dm_delays = 1e6 / 2.41e-4 / np.array(own["channel_mhz"]) ** 2
        dm_delays -= np.average(dm_delays, weights=weights)
        assert row["error_us"] ** 2 == pytest.approx(1 / weights.sum() + own["jiterr_us"][0] ** 2)
        assert row["dm_error"] == pytest.approx((weights @ dm_delays**2) ** -0.5)
        assert row["jiterr_us"] == 0


def test_a_template_of_many_channels_takes_out_evolution(tmp_path):
    first, second = RECIPE.components
    evolving = replace(first, spectral_index=-2.0), replace(second, spectral_index=1.0)
    recipe = replace(RECIPE, components=evolving, channels=8, snr=56.0, archives=2, subints=128)
    known = Dispersed(recipe, tmp_path / "known", spread=0.0)
    model = pj.train(known.paths, known.channel_template(), per_channel=True, reader="direct")
    fresh = Dispersed(replace(recipe, seed=1), tmp_path / "fresh")
    assert fresh.scores(wideband(fresh.paths, model))[1:] == pytest.approx((1, 1), abs=0.15)
    assert fresh.scores(wideband(fresh.paths, template=known.template))[2] > 5


def test_four_polarisations_with_faraday_rotation_too_weak_to_detect(tmp_path):
    stokes = {"polarisations": 4, "calibration_error": 0.01, "faraday_rad": 0.1}
    recipe = replace(RECIPE, components=POLARISED.components, channels=8, bins=128, snr=56.0)
    known = Dispersed(replace(recipe, archives=4, **stokes), tmp_path / "known", spread=0.0)
    model = pj.train(known.paths, known.template, polarised=True, reader="direct")
    fresh = Dispersed(replace(known.recipe, archives=60, subints=4, seed=1), tmp_path / "fresh")
    table = wideband(fresh.paths, model)
    assert table["boost"].shape == (240, 3)
    assert fresh.scores(table)[1:] == pytest.approx((1, 1), abs=0.15)
    plain = wideband(fresh.paths[:30], template=known.template, polarised=True)
    assert fresh.scores(plain)[2] == pytest.approx(1, abs=0.2)


def test_zapped_channels_are_left_out_and_one_gives_no_dm(trained, tmp_path):
    def zap(hdus):
        rows = hdus["SUBINT"].data
        rows["DAT_WTS"][:, :20] = rows["DAT_WTS"][0, :31] = 0
        rows["DATA"][:, :, :20] = rows["DATA"][:, :, 31:, ::-1]

    fresh = Dispersed(replace(FEW, subints=128), tmp_path)
    edited(fresh.paths[0], fresh.paths[0], zap)
    with pytest.warns(pj.JitterWarning, match="too few frequencies to fix a DM"):
        table = wideband(fresh.paths, trained)
    assert list(table["dm_error"] > 1) == [True] + 127 * [False]
    assert min(table["frequency_mhz"]) > 1500
    assert fresh.scores(table)[1:] == pytest.approx((1, 1), abs=0.2)


def test_one_scintle_keeps_its_toa_and_claims_no_dm(jpat, shared):
    folder = shared / "reports" / "one-scintle"
    run = jpat("-I", 1, "-s", folder / "template.std", folder / "data.ar")
    lines = toa_lines(run.out)
    assert len(lines) == 40
    assert all(float(line.split()[3]) < 1 for line in lines)
    assert all(abs(float(f["pp_dm"])) < 4 * float(f["pp_dme"]) for f in map(flags_of, lines))
    assert "too few frequencies to fix a DM" in run.err


def test_noise_alone_gives_no_toa(jpat, tmp_path):
    noise = Dispersed(replace(FEW, snr=1e-3), tmp_path)
    run = jpat("-I", 1, "--reader", "direct", "-s", noise.template, *noise.paths)
    assert not toa_lines(run.out)
    assert "384 too faint for a wideband TOA" in run.err


def test_several_toas_lie_on_the_line_and_keep_the_shared_error_apart(trained, few):
    one = wideband(few.paths, trained)
    with pytest.warns(pj.JitterWarning, match="share one DM"):
        four = wideband(few.paths, trained, wideband=4)
    assert np.all(four["dm"].reshape(12, 4) == one["dm"][:, None])
    late = few.misses(four)[0].reshape(12, 4) - few.misses(one)[0][:, None]
    sweep = (
        np.array(four["frequency_mhz"]).reshape(12, 4) ** -2 - one["frequency_mhz"][:, None] ** -2
    )
    assert late == pytest.approx(few.misses(one)[1][:, None] * sweep / 2.41e-4 / 0.005, abs=1e-9)
    assert np.all(four["jiterr_us"] > 0)


def test_lines_table_and_cache_agree(jpat, trained, few, tmp_path):
    trained.write(tmp_path / "model.fits")
    words = "--model", tmp_path / "model.fits", "--reader", "direct", "--cache", tmp_path / "cache"
    assert "pp_dm" not in jpat(*words, *few.paths).out
    run = jpat(*words, "-I", 1, "--table", tmp_path / "table.ecsv", *few.paths)
    assert (run.status, run.err) == (0, "")
    assert jpat(*words, "-I", 1, *few.paths).out == run.out
    table, flags = Table.read(tmp_path / "table.ecsv"), list(map(flags_of, toa_lines(run.out)))
    assert table.meta["DMFRAME"] == "barycentric"
    gaps = table["dm"] - [float(row["pp_dm"]) for row in flags]
    assert np.all(np.abs(gaps) < 0.1 * table["dm_error"])


def test_plain_dms_are_topocentric_with_one_warning(jpat, few, tmp_path):
    moved = with_header(few.paths[0], tmp_path / "gbt.ar", TELESCOP="GBT")
    runs = [
        jpat("-I", 1, "--reader", "direct", "-s", few.template, *frame, moved, moved)
        for frame in ([], ["--dm-frame", "topocentric"], ["--dm-frame", "barycentric"])
    ]
    assert [run.err.count("topocentric") for run in runs] == [1, 0, 0]
    assert runs[0].out == runs[1].out != runs[2].out
    assert np.all(seconds_of(runs[0].out) == seconds_of(runs[2].out))


def test_a_year_at_a_real_telescope_fits_in_pint(trained, offline_pint, tmp_path):
    paths = year_at_green_bank(replace(RECIPE, archives=73, cadence_days=5.0, seed=3), tmp_path)
    options = {"wideband": 1, "reader": "direct"}
    warnings.simplefilter("ignore", pj.JitterWarning)  # The model has another name.
    chi2, _, annual = fit_year(pj.measure(paths, trained, **options), "JITSCALE 1")
    assert chi2 == pytest.approx(1, abs=0.25)
    assert annual < 3
    assert fit_year(pj.measure(paths, trained, dm_frame="topocentric", **options))[2] > 10


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["-I", "0"], "-I"),
        (["-I", "1", "-F"], "scrunched"),
        (["-I", "1", "-b"], "-b"),
        (["-I", "1", "--dm-frame", "heliocentric"], "heliocentric"),
        (["--dm-frame", "barycentric"], "-I"),
    ],
)
def test_wrong_commands_are_refused(jpat, few, words, cause):
    run = jpat(*words, "-s", few.template, *few.paths)
    assert (run.status, run.out) == (2, "")
    assert cause in run.err


@pytest.mark.parametrize(("name", "count"), [("wideband", 1), ("wideband_four", 4)])
def test_pats_lines_but_for_its_error_at_infinite_frequency(jpat, real, name, count):
    words = (
        "-A",
        "FDM",
        "-e",
        "mcmc=0",
        "-s",
        "templates/meerkat_J0437_16ch.std",
        "meerkat_J0437.ar",
    )
    texts = jpat("-I", count, *words).out, (real.parent / "pat" / f"{name}.tim").read_text()
    period, gaps = 0.0057573759204746, seconds_of(texts[0]) - seconds_of(texts[1])
    for ours, theirs, gap in zip(*map(toa_lines, texts), gaps.astype(float), strict=True):
        flags, wanted = flags_of(ours), flags_of(theirs)
        assert list(flags) == list(wanted)
        dm = float(flags.pop("pp_dm"))
        assert dm == pytest.approx(float(wanted.pop("pp_dm")), rel=2e-6)
        assert float(flags.pop("pp_dme")) == pytest.approx(float(wanted.pop("pp_dme")), rel=0.03)
        assert flags == wanted
        # The frequency is a weighted mean, so its last digits follow pat's rounding of the errors.
        here, there = (float(line.split()[1]) for line in (ours, theirs))
        assert here == pytest.approx(there, rel=1e-4)
        gap -= dm / 2.41e-4 * (here**-2 - there**-2)
        assert abs((gap + period / 2) % period - period / 2) < 4e-9
    if count == 1:
        channels = toa_lines(jpat("-P", "-f", "tempo2", *words).out)
        mean_error = sum(float(line.split()[3]) ** -2 for line in channels) ** -0.5
        assert float(ours.split()[3]) == pytest.approx(mean_error, abs=1e-3)
