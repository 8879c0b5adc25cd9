"""The check that signals survive, for a single model."""

import pytest
from releases import GAINS, SMALL, archives

import pint_jitter as pj
from pint_jitter.core.training import regression
from pint_jitter.pipeline.injection import Retraining, time_corrected
from pint_jitter.pipeline.inputs import to_sources
from pint_jitter.pipeline.reading import Reading
from pint_jitter.pipeline.training.train_archives import Choices


def test_the_command_passes_a_model_that_absorbs_nothing(command, tmp_path):
    model = pj.train(archives(), par=SMALL / f"{GAINS}.par", reader="direct")
    model.write(tmp_path / "model.fits")
    run = command("inject", tmp_path / "model.fits", "--reader", "direct", *archives())
    assert (run.status, run.out.count("passed")) == (0, 4)
    assert "orbital            12.3" in run.out


def test_training_again_without_a_signal_gives_the_same_toas():
    par, reading = SMALL / f"{GAINS}.par", Reading(reader="direct")
    model = pj.train(archives(), par=par, reader="direct")
    sources = to_sources(archives())
    again = Retraining(sources, model, Choices(par=par))(reading)
    assert again.shifts == pytest.approx(time_corrected(sources, model, reading).shifts, abs=1e-9)


@pytest.mark.parametrize(("freedom", "low", "high"), [(1, 0.9, 1.05), (1e-9, 0, 0.6)])
def test_a_plain_regression_absorbs_the_background_in_the_real_event(
    shared, monkeypatch, freedom, low, high
):
    """Without its red noise, the model is a plain regression of the residuals on the shapes."""
    original, folder = regression.red_terms, shared / "releases" / "j1713_event" / "F"
    monkeypatch.setattr(regression, "red_terms", lambda *given: freedom * original(*given))
    options = {"par": folder / "pulsar.par", "reader": "direct"}
    model = pj.train(folder / "*.ar", folder / "template.std", **options)
    background = pj.inject_signals(folder / "*.ar", model, **options)[0]
    assert low < background.recovered < high
    assert background.passed == (freedom == 1)
