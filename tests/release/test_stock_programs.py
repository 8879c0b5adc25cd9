"""A release has true errors in programs that know nothing of ours, and exact ones with JITSCALE."""

from pathlib import Path

import numpy as np
import pint.models
import pytest
from releases import assert_as_expected, refitted
from stock import in_stock_pint, make_case

import pint_jitter as pj
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.noise import GLSFitter

pytestmark = [pytest.mark.xdist_group("stock"), pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module", params=["sub-integrations", "wide band", "annual change", "F"])
def released(request, tmp_path_factory):
    if request.param == "F":
        request.getfixturevalue("shared")
    folder = tmp_path_factory.mktemp("stock")
    (pulsar,) = pj.release(make_case(request.param, folder, epochs=40)[2], folder / "out").pulsars
    assert pulsar.groups[0].released == "corrected"
    exact = {each.name: each.error for each in pulsar.fits["released"].parameters}
    return folder / "out" / "J" / "J", pulsar, exact


def with_component(par, tim):
    model, toas = pint.models.get_model_and_toas(str(par), str(tim))
    fitter = GLSFitter(toas, model)
    fitter.fit_toas()
    return fitter.model


def over_exact(model, exact):
    return [float(model[name].uncertainty_value) / error for name, error in exact.items()]


def test_stock_pint_and_ours_both_fit_it_before_and_after_writing_it_again(released):
    stem, pulsar, exact = released
    par, tim, ours = Path(f"{stem}.par"), f"{stem}.tim", Path(f"{stem}.ours.par")
    ours.write_text((model := with_component(par, tim)).as_parfile())
    assert over_exact(model, exact) == pytest.approx(np.ones(len(exact)), abs=0.01)

    pairs = [(path, tim) for path in (par, ours, f"{par}.again")]
    first, *again = in_stock_pint(*pairs)
    for expected in pulsar.stock_pint:
        moved, ratio = first[expected.name] / exact[expected.name]
        assert 0.85 < ratio < 1.5
        assert ratio == pytest.approx(expected.error_ratio, abs=0.01)
        assert moved == pytest.approx(expected.moved_sigma, abs=0.05)
        for other in again:
            assert other[expected.name][1] == pytest.approx(first[expected.name][1], rel=1e-3)
        assert f"{expected.error_ratio:.2f}" in stem.with_name("index.html").read_text()

    # Stock PINT drops the line that it does not know.
    (path := Path(f"{par}.again")).write_text(f"{path.read_text()}\nJITSCALE 1")
    assert over_exact(with_component(path, tim), exact) == pytest.approx(over_exact(model, exact))


def test_tempo2_fits_it_as_it_is_usually_run(released, tempo2):
    stem, pulsar, _ = released
    assert "\nJUMP SCALED" in Path(f"{stem}.tempo2.par").read_text()
    expected = [each for each in pulsar.tempo2 if not each.name.startswith("WX")]
    assert_as_expected(stem, tempo2(stem), expected)
    assert all(0.85 < each.error_ratio < 1.5 for each in pulsar.tempo2)
    older = tempo2(stem, "-norescale", tim=f"{stem}.tim")
    assert refitted(Path(f"{stem}.par"), older, ["F0", "F1"])[0].min() > 0.85


def test_wideband_toas_have_the_errors_in_stock_pint_that_the_release_gives(tmp_path):
    path = make_case("wideband TOAs", tmp_path, epochs=40)[2]
    (pulsar,), stem = pj.release(path, tmp_path / "out").pulsars, tmp_path / "out" / "J" / "J"
    (stock,) = in_stock_pint((f"{stem}.par", f"{stem}.tim"))
    for exact in pulsar.fits["released"].parameters:
        assert stock[exact.name][1] / exact.error == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("suffix", [".par", ".tempo2.par"])
def test_its_stand_ins_are_only_noise_to_the_next_run(released, suffix):
    model = TimingModel(Path(f"{released[0]}{suffix}"))
    assert not model.notes
    assert not {"ChromaticCM", "PLChromNoise"} & set(model.in_pint_alone()[0].components)
