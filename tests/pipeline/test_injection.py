"""The check that signals survive, for a single model."""

import pytest
from releases import GAINS, SMALL, archives

import pint_jitter as pj
from pint_jitter.core.training import regression


def test_the_command_passes_a_model_that_absorbs_nothing(command, tmp_path):
    model = pj.train(archives(), par=SMALL / f"{GAINS}.par", reader="direct")
    model.write(tmp_path / "model.fits")
    run = command("inject", tmp_path / "model.fits", "--reader", "direct", *archives())
    assert (run.status, run.out.count("passed")) == (0, 4)
    assert "orbital            12.3" in run.out


@pytest.mark.parametrize(("has_red_noise", "low", "high"), [(True, 0.9, 1.05), (False, 0, 0.7)])
def test_a_plain_regression_absorbs_the_background_in_the_real_event(
    shared, monkeypatch, has_red_noise, low, high
):
    """Without its red noise, the model is a plain regression of the residuals on the shapes."""
    folder = shared / "releases" / "j1713_event" / "F"
    if not has_red_noise:
        monkeypatch.setattr(regression.ShiftRows, "red_noise", lambda *_: [])
    options = {"par": folder / "pulsar.par", "reader": "direct"}
    model = pj.train(folder / "*.ar", folder / "template.std", **options)
    background = pj.inject_signals(folder / "*.ar", model, **options)[0]
    assert low < background.recovered < high
    assert background.passed == has_red_noise
