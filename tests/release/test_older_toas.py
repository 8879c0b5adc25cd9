"""An array's own TOAs and par file go into its next release, and mean there what they did."""

import io
import re
import shutil
from pathlib import Path

import numpy as np
import pint.fitter
import pint.models
import pint.residuals
import pint.toa
import pytest
from older import older_release
from releases import GAINS, add, archives, assert_as_expected, lines, project, summary
from stock import in_stock_pint
from support import ROOT, delayed, rewrite_profiles

import pint_jitter as pj

pytestmark = [pytest.mark.xdist_group("older"), pytest.mark.filterwarnings("ignore")]
DAYS = [*range(55200, 58000, 140), 58000]  # The last is in our archives too.
OLD, NEW = archives()[:10], archives()[10:12]  # which are too few to train on, and so are quick
CHANNELS_MHZ = np.array([1250, 1350, 1450, 1550])
SETTINGS = 'legacy = "older.tim"\nname = "J"'


def continued(folder, par, older, settings=SETTINGS, paths=OLD):
    path = project(folder, paths, settings)
    (folder / "pulsar.par").write_text(par)
    (folder / "older.tim").write_text("\n".join(["FORMAT 1", *older, ""]))
    return path


def released(path):
    (pulsar,) = pj.release(path, path.parent / "out").pulsars
    assert pulsar.status == "released", pulsar.failures
    stem = path.parent / "out" / pulsar.name / pulsar.name
    return pulsar, *pint.models.get_model_and_toas(f"{stem}.par", f"{stem}.tim")


def fitted(par, older):
    model = pint.models.get_model(io.StringIO(par))
    toas = pint.toa.get_TOAs(io.StringIO("\n".join(["FORMAT 1", *older])), model=model)
    fitter = pint.fitter.GLSFitter(toas, model)
    fitter.fit_toas()
    return fitter


@pytest.fixture(scope="module")
def published():
    red = "TNREDAMP -14\nTNREDGAM 4.33\nTNREDC 5\nDMX 2\nJUMP -fe UHF 1e-6 0\n"
    par, older = older_release(DAYS, dmx=True, more=red)
    return fitted(par, older), older


@pytest.fixture(scope="module")
def first(published, tmp_path_factory):
    folder = tmp_path_factory.mktemp("older")
    return folder, *released(continued(folder, published[0].model.as_parfile(), published[1]))


def test_older_lines_stay_unless_ours_replace_them(published, first):
    folder, pulsar, _, toas = first
    for kind in "", ".plain":
        found = lines(folder / "out", kind, "J")
        for given, line in zip(published[1], found, strict=False):
            is_ours = given.startswith("L58000")
            assert re.sub(r" -jitsel.*", "", line) == (
                f"C {given} -cut replaced" if is_ours else given
            )
    assert pulsar.legacy.replaced == {f"data/{OLD[0].name}": 4}
    assert len(toas) == len(published[1]) - 4 + 4 * len(OLD)
    assert "Replaced by ours" in (folder / "out" / "J" / "index.html").read_text()


def test_noise_and_jumps_keep_their_toas_although_ours_have_the_same_flags(published, first):
    _, pulsar, model, toas = first
    count = pulsar.legacy.toas
    assert set(toas["f"][count:]) == {"L_PJ"}
    errors = model.scaled_toa_uncertainty(toas) / toas.get_errors()
    assert errors.value == pytest.approx(np.where(np.arange(len(toas)) < count, 1.3, 1))
    masks = [model[name] for name in model.params if re.fullmatch(r"(JUMP|ECORR)\d+", name)]
    theirs = [own for own in masks if own.key != "-jitsys"]
    assert max(own.select_toa_mask(toas).max() for own in theirs) < count
    states = {own.key_value[0]: (own.value, own.frozen) for own in theirs}
    assert states.pop("PJ") == (pytest.approx(2e-5, abs=2e-6), False)
    assert states.pop("UHF") == (1e-6, True)
    assert list(states.values()) == [(0.5, True)] * 4
    assert (model.TNREDAMP.value, "TNDMAMP" in model) == (-14, False)
    assert "JUMP -be PJ by -jitsel" in " ".join(pulsar.par_changes)


def test_the_published_fit_holds_and_its_errors_shrink(published, first):
    before, (_, pulsar, model, toas) = published[0].model, first
    for name in "F0", "F1", "PB", "A1", "TASC":
        assert abs(model[name].value - before[name].value) < 3 * before[name].uncertainty_value
        assert model[name].uncertainty_value < before[name].uncertainty_value
    older = pint.residuals.Residuals(toas[: pulsar.legacy.toas], model)
    assert pulsar.legacy.released.chi2 == pytest.approx(older.chi2, rel=0.01)
    assert older.chi2 == pytest.approx(published[0].resids.chi2, rel=0.1)


def test_each_new_epoch_is_in_one_free_bin(first):
    _, _, model, toas = first
    numbers = [name[4:] for name in model.free_params if name.startswith("DMX_")]
    starts, ends = ([model[f"DMXR{n}_{own}"].value for own in numbers] for n in (1, 2))
    mjds = toas.get_mjds().value[:, None]
    assert np.all(np.sum((starts <= mjds) & (mjds <= ends), 1) == 1)
    assert len(numbers) == len(DAYS) + len(OLD) - 1


def test_a_new_portraits_zero_is_no_step_in_the_bins(tmp_path):
    par, older = older_release(DAYS[:-1], dmx=True, more="FD1 1e-6 1\nFD2 0 1\n")
    path = continued(tmp_path, par, older)
    for archive in (tmp_path / "data").iterdir():
        rewrite_profiles(archive, lambda own: delayed(own, 0.01 * (1400 / CHANNELS_MHZ) ** 2))
    _, model, _ = released(path)
    new = [model[f"DMX_{len(DAYS) + n:04}"] for n in range(len(OLD))]
    assert [own.frozen for own in new] == [True] + [False] * (len(OLD) - 1)
    assert max(abs(own.value) + (own.uncertainty_value or 0) for own in new) < 3e-3


def test_next_month_with_the_released_par_file_keeps_every_line(first, tmp_path):
    before, _, model, _ = first
    here = shutil.copytree(before, tmp_path / "here")
    shutil.copy(here / "out" / "J" / "J.par", here / "pulsar.par")
    add(here, NEW)
    pulsar, again, _ = released(here / "release.toml")
    assert lines(here / "out", "", "J")[: -4 * len(NEW)] == lines(before / "out", "", "J")
    assert len(again.free_params) == len(model.free_params) + len(NEW)
    assert pulsar.legacy.released.chi2 == pytest.approx(first[1].legacy.released.chi2, abs=3)
    moves = {own.name: own.from_last_sigma for own in pulsar.fits["released"].parameters}
    expected = float(again.PB.value - model.PB.value) / model.PB.uncertainty_value
    assert moves["PB"] == pytest.approx(expected, abs=0.01)


def test_a_release_can_be_the_older_toas_of_another(first, tmp_path):
    folder, before, _, toas = first
    par = (folder / "out" / "J" / "J.par").read_text()
    path = continued(tmp_path, par, lines(folder / "out", "", "J"), paths=[])
    add(tmp_path, archives(receiver="UHF")[1:10])
    pulsar, _, _ = released(path)
    assert pulsar.legacy.toas == len(toas)
    assert pulsar.legacy.given.chi2 == pytest.approx(before.fits["released"].chi2, abs=0.5)


def test_jumps_of_a_tim_file_and_of_a_repeated_flag_are_fitted(tmp_path):
    steps = "JUMP mjd 55000 55700 3e-5\nJUMP mjd 56000 56500 -2e-5\n"
    par, older = older_release(DAYS[:-1], more=steps)
    older = [f"{own} -j A -j B" if 56000 < float(own.split()[2]) < 56500 else own for own in older]
    older = ["JUMP", *older[:32], "JUMP", *older[32:]]
    pulsar, _, _ = released(continued(tmp_path, par.replace(steps, "JUMP -j A 0 1\n"), older))
    found = {own.name: own for own in pulsar.fits["released"].parameters}
    for name, truth in ("JUMP -tim_jump 1", 3e-5), ("JUMP -jitsel1-j A", -2e-5):
        assert abs(float(found[name].value) - truth) < 3 * found[name].error < 3e-6
    assert pulsar.fits["released"].red_noise == []


@pytest.mark.parametrize(("encoding", "word"), [("latin-1", "Nan%E7ay"), ("utf-16", "Nançay")])
def test_a_flag_with_an_accent_still_selects_its_toas(tmp_path, encoding, word):
    par, older = older_release(DAYS[:-1])
    older = ["INFO Nançay", *(f"{own} -tel Nançay" for own in older[:32]), *older[32:]]
    path = continued(tmp_path, f"{par}JUMP -tel Nançay 0 1\nEQUAD -info Nançay 0.1\n", older)
    for file in tmp_path / "pulsar.par", tmp_path / "older.tim":
        file.write_text(file.read_text(), encoding)
    _, model, toas = released(path)
    masks = (model[name] for name in model.params if re.fullmatch(r"(JUMP|EQUAD)\d+", name))
    counts = {own.key: len(own.select_toa_mask(toas)) for own in masks if own.key_value == [word]}
    assert counts == {"-tel": 32, "-info": len(older) - 1}


def test_a_power_law_is_added_if_our_toas_call_for_one(tmp_path):
    path = continued(tmp_path, *older_release(DAYS[:-1]), SETTINGS + '\nuse = "plain"', [])
    for number, archive in enumerate(add(tmp_path, archives()[:16])):
        rewrite_profiles(archive, lambda own, n=number: delayed(own, 0.01 * np.sin(n / 2)))
    pulsar, _, toas = released(path)
    assert "red" in [law.kind for law in pulsar.fits["released"].red_noise]
    assert any("our TOAs show red noise" in warning for warning in pulsar.warnings)
    assert len(toas) == pulsar.legacy.toas + 4 * 16


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda line: f"{line} -pp_dm 15 -pp_dme 0.1", "wideband"),
        (lambda line: f"{line} -clkcorr 1e-6", "older.tim: has -clkcorr flags"),
        (lambda line: line.replace("@", "nowhere"), "older.tim: PINT does not know its site"),
        (lambda line: f"C {line}", "older.tim: has no TOA"),
    ],
)
def test_older_toas_that_cannot_join_are_refused(command, published, tmp_path, change, cause):
    path = continued(tmp_path, published[0].model.as_parfile(), map(change, published[1]))
    run = command("release", path, "-o", tmp_path / "out")
    assert (run.status, cause in run.err) == (1, True)
    assert not list((tmp_path / "out").rglob("*.fits"))


def test_noise_that_pint_lacks_gives_tempo2s_errors_and_lasts(tmp_path, tempo2):
    par, older = older_release(DAYS[:-1])
    par += "TNBandNoise 700 800 -12.6 3 8\nTNBandNoise 800 1000 -12.6 3 8\n"
    par += "TNGroupNoise -f L_PJ -12.3 3 8\nTNRedCorner 0.1\n"
    pulsar, _, _ = released(path := continued(tmp_path, par, older))
    stem = tmp_path / "out" / "J" / "J"
    spin = [own for own in pulsar.tempo2 if own.name in ("F0", "F1")]
    assert [own.error_ratio for own in spin] == pytest.approx([1, 1], abs=0.01)
    assert_as_expected(stem, tempo2(stem), spin)
    assert max(own.error_ratio for own in pulsar.stock_pint if own.name in ("F0", "F1")) < 0.9
    assert any("only tempo2 has the noise of TNREDCORNER," in text for text in pulsar.warnings)
    shutil.copy(f"{stem}.par", tmp_path / "pulsar.par")
    errors = [
        [own.error for own in each.fits["released"].parameters]
        for each in (pulsar, released(path)[0])
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.02, abs=0)
    assert "TNGROUPNOISE -jitsel1-f L_PJ -12.3 3 8" in Path(f"{stem}.tempo2.par").read_text()


def test_the_example_fits_in_stock_pint_and_in_tempo2(tmp_path, tempo2):
    (pulsar,) = pj.release(ROOT / "data" / "next_release" / "release.toml", tmp_path).pulsars
    assert [group.released for group in pulsar.groups] == ["corrected"] * 2
    assert (pulsar.warnings, pulsar.legacy.left_out) == ([], {"listed": 8, "replaced": 16})
    stem, names = tmp_path / GAINS / GAINS, ["F0", "F1", "PB", "A1", "TASC"]
    (stock,) = in_stock_pint((f"{stem}.par", f"{stem}.tim"))
    for exact in (own for own in pulsar.fits["released"].parameters if own.name in names):
        assert abs(exact.from_par_sigma) < 3
        assert stock[exact.name] / exact.error == pytest.approx([0, 1], abs=0.3)
    assert_as_expected(stem, tempo2(stem), [own for own in pulsar.tempo2 if own.name in names])
    manual = (ROOT / "docs" / "release-files.md").read_text()
    (record,) = summary(tmp_path)["pulsars"]
    assert all(f"`{key}`" in manual for key in (*record["legacy"], *record["cuts"][0]))
    page = Path(stem).with_name("index.html").read_text()
    assert all(word in page for word in (pulsar.ephemeris, pulsar.clock, pj.__version__))
