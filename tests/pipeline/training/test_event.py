"""The profile event of J1713+0747 in 2021, in real epochs whose phases are reconstructed."""

import pytest
from event import Event

pytestmark = pytest.mark.usefixtures("shared")


@pytest.mark.parametrize(("band", "limit"), [("F", 0.25), ("D", 0.35), ("H", 0.42)])
def test_held_out_epochs_lose_the_event_and_have_honest_errors(band, limit):
    event = Event(band)
    corrected = event.held_out()
    assert event.rms(corrected) < limit * event.rms(event.plain)
    assert 0.7 < corrected.scatter_over_error() < 1.4


@pytest.mark.parametrize("band", "FDH")
def test_red_signals_survive_training_on_the_event(band):
    shares = Event(band).recovered(range(3))
    assert shares.mean() == pytest.approx(1, abs=0.05)
    assert shares.min() > 0.85


def test_the_verdict_is_for_the_correction_and_names_its_shared_error():
    event = Event("F")
    text = " ".join(event.train(event.archives).summary().split())
    assert "Use the correction: it lowers the scatter of held-out observations" in text
    assert "in a way that all TOAs share" in text
