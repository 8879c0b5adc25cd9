import re
from dataclasses import replace

import pytest
from support import MODEL_V1, MODEL_V2, POLARISED, half_hours, with_components

import pint_jitter as pj
from pint_jitter.model.verdict import Advice, judge, verdict_in_full
from pint_jitter.simulation import simulate_archives


def trained_on(folder, recipe, *, par=False):
    files = simulate_archives(recipe, folder)
    return pj.train(files.archives, files.template, reader="direct", par=files.par if par else None)


def test_few_observations_and_old_models_say_that_they_cannot_tell(model):
    assert "4 observations are too few to tell" in verdict_in_full(model)
    assert "0 observations are too few" in verdict_in_full(pj.read_model(MODEL_V1))


def test_a_steady_pulsar_gains_at_any_length(tmp_path):
    text = verdict_in_full(trained_on(tmp_path, replace(POLARISED, archives=12, subints=30)), 1800)
    assert text.startswith("Use the correction")
    assert "30 min TOAs" in text
    assert "No change of shape was seen between 12 observations" in text


def test_the_gain_is_gone_where_changes_outweigh_jitter(tmp_path, command):
    scattered = {"scattering_turns": 0.01, "scattering_variation": 0.2}
    model = trained_on(tmp_path, replace(POLARISED, archives=16, subints=40, **scattered))
    text = verdict_in_full(model, 1800)
    assert text.startswith("Do not expect a gain in TOAs of 30 min")
    assert judge(model, 1800).advice is Advice.NO_GAIN_AT_LENGTH
    assert "outweigh jitter" in text
    assert "--par" in text
    model.write(tmp_path / "m")
    predicted = command("predict", tmp_path / "m", "--time", 1800).out
    assert re.search(r"gain at this length is [0-2]%. Changes between observations outw", predicted)
    long = simulate_archives(half_hours(POLARISED, archives=1, **scattered), tmp_path / "long")
    with pytest.warns(pj.JitterWarning, match="own verdict is against it.*Do not expect a gain"):
        pj.measure(long.archives, model, reader="direct")


def test_a_slow_change_is_declined_with_the_reason(tmp_path):
    first, *others = with_components(POLARISED, modulation=0.0).components
    pulsar = replace(POLARISED, components=(replace(first, event=0.05), *others))
    recipe = half_hours(pulsar, archives=80, event_decay_days=500.0, red_us=1.0)
    text = verdict_in_full(trained_on(tmp_path, recipe, par=True))
    assert "The correction of shape 1 was hardly learned" in text
    assert "cannot be told from a timing signal" in text


@pytest.mark.parametrize("seconds", [0, -1, float("nan")])
def test_a_length_must_be_positive(seconds):
    with pytest.raises(pj.JitterError, match="positive length"):
        pj.read_model(MODEL_V2).summary(seconds)
