"""The error that all the TOAs of an observation share must not average down in a fit."""

import io
from dataclasses import replace

import pint.logging
import pytest
from pint.fitter import GLSFitter
from pint.models import get_model
from pint.toa import get_TOAs
from support import POLARISED, cut

import pint_jitter as pj
import pint_jitter.noise
from pint_jitter.simulation import simulate_archives

pint.logging.setup(level="ERROR")
RECIPE = replace(
    POLARISED, calibration_error=0.01, archives=60, subints=6, pulses=50_000, snr=1500.0, channels=2
)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    files = simulate_archives(RECIPE, tmp_path_factory.mktemp("campaign"))
    return files, pj.train(files.archives, files.template, reader="direct")


def fitted(files, tim, line):
    model = get_model(io.StringIO(files.par.read_text() + line))
    fitter = GLSFitter(get_TOAs(tim, model=model), model)
    fitter.fit_toas()
    return fitter


def test_every_cut_of_an_observation_gives_the_same_uncertainty(campaign, command, tmp_path):
    files, model = campaign
    split = [path for archive in files.archives for path in cut(archive, tmp_path, 1)]
    cuts = [(files.archives, "FT"), (files.archives, "F"), (files.archives, ()), (split, "F")]
    errors = []
    for archives, jobs in cuts:
        toas = pj.measure(archives, model, jobs=jobs, reader="direct")
        toas.write(tmp_path / "a.tim")
        errors.append(fitted(files, tmp_path / "a.tim", "").model.F0.uncertainty_value)
        toas.write(tmp_path / "a.tim", errors="own")
        fitter = fitted(files, tmp_path / "a.tim", "JITSCALE 1")
        assert fitter.resids.reduced_chi2 < 1.6
        stock = fitted(files, tmp_path / "a.tim", command("ecorr", tmp_path / "a.tim").out)
        errors += [fitter.model.F0.uncertainty_value, stock.model.F0.uncertainty_value]
    assert errors == pytest.approx([errors[0]] * len(errors), rel=0.05)


def test_a_file_that_is_timed_alone_allows_for_others_like_those_of_training(campaign, tmp_path):
    files, _ = campaign
    split = [path for archive in files.archives[:24] for path in cut(archive, tmp_path, 1)]
    model = pj.train(split, files.template, reader="direct")
    alone, together = (pj.measure(own, model).to_table() for own in (split[:1], split[:6]))
    assert alone["whole_error_us"][0] == pytest.approx(together["whole_error_us"][0], rel=0.1)


def test_each_error_stands_where_it_averages_down_correctly(campaign):
    files, model = campaign
    many, one = (pj.measure(files.archives[0], model, jobs=j).to_table() for j in ((), "FT"))
    assert len(set(many["jitobs"])) == 1
    assert many["jitobserr_us"].min() > 3 * many["error_us"].max()
    assert (one["jiterr_us"][0], one["jitobserr_us"][0]) == (0, 0)
    assert one["error_us"][0] == pytest.approx(many["jitobserr_us"][0], rel=0.05)


def test_ecorr_says_that_it_cannot_join_subintegrations(campaign, command, tmp_path):
    files, model = campaign
    pj.measure(files.archives[:3], model).write(tmp_path / "a.tim", errors="own")
    run = command("ecorr", tmp_path / "a.tim")
    assert run.status == 0
    assert "cannot join sub-integrations" in run.err
