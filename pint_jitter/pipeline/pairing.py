"""Pair an archive with its template and model, and say where they do not belong together."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.archives.scrunch import scrunch_frequency
from pint_jitter.archives.templates.axis import is_one_from_usual
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError
from pint_jitter.core.shapes.template import Template

if TYPE_CHECKING:
    from pint_jitter.model.jitter_model import JitterModel

_POSITION = re.compile(r"([BJ]?)(\d\d)(\d\d)([+-]\d+)")
# Orbits change a period by up to 0.2%, and decades of spinning down by about as much.
PERIOD_CHANGE = 0.01
_OTHER_BAND = 0.2  # of the frequency: more than one receiver's set-ups differ, less than receivers
_SAME_CHANNELS = 0.5  # channel widths on average, which is as far as zapping moves scrunched ones
_MUCH_SHORTER = 4  # a model of scrunched profiles may then double the errors


def same_pulsar(first: str, second: str) -> bool:
    """Names are positions, cut to any length. A B1950 name lies minutes from its J2000 one."""
    one, other = (_POSITION.search(name.upper()) for name in (first, second))
    if not one or not other:
        return not first or not second or first.upper() == second.upper()
    minutes = abs(60 * (int(one[2]) - int(other[2])) + int(one[3]) - int(other[3]))
    if (one[1] == "B") != (other[1] == "B") or not one[1] or not other[1]:
        return min(minutes, 1440 - minutes) <= 5 and abs(int(one[4][:3]) - int(other[4][:3])) <= 1
    return not minutes and (one[4].startswith(other[4]) or other[4].startswith(one[4]))


def surely_two_pulsars(first: str, first_period: float, second: str, second_period: float) -> bool:
    """A nickname proves nothing, and a cluster's pulsars differ only in their periods."""
    placed = all(_POSITION.search(name.upper()) for name in (first, second))
    apart = abs(first_period / second_period - 1) > PERIOD_CHANGE
    return apart or (placed and not same_pulsar(first, second))


def nearest_template(templates: Sequence[Template], archive: Archive) -> Template:
    return min(templates, key=lambda template: abs(template.centre_mhz - archive.centre_mhz))


def _paired_as_in_pat(archive: Archive, template: Template) -> tuple[Archive, Template] | None:
    """Scrunch whichever has more channels, and run both the same way in frequency."""
    many, few = max(archive.nchan, template.nchan), min(archive.nchan, template.nchan)
    if many % few:
        return None
    archive, template = scrunch_frequency(archive, archive.nchan // few), template.scrunched(few)
    ours, theirs = archive.channel_centres_mhz(), template.frequencies_mhz
    if (ours[-1] - ours[0]) * (theirs[-1] - theirs[0]) < 0:
        template = template.reversed()
    return archive, template


def _gap(archive: Archive, template: Template) -> float:
    """That between the channels of one and of the other, in channels, where both have weight."""
    both = archive.weights.any(0) & (template.weights > 0)
    gaps = np.abs(template.frequencies_mhz - archive.channel_centres_mhz())[both]
    return (
        float(gaps.mean() * archive.nchan / (abs(archive.bandwidth_mhz) or np.inf))
        if both.any()
        else 0.0
    )


def _pat_suits(archive: Archive, template: Template, paired: tuple[Archive, Template]) -> bool:
    """Whether its pairing does as well as interpolation would."""
    if template.smooth:
        return archive.nchan == template.nchan and _gap(*paired) < 1e-6
    if 1 in (archive.nchan, template.nchan):
        return True
    return _gap(*paired) < _SAME_CHANNELS or bool(_outside(archive, template).mean() > 0.5)


def _outside(archive: Archive, template: Template) -> Array:
    """Which channels have weight, and lie outside the band of a template that has one."""
    if template.nchan == 1:
        return np.zeros(archive.nchan, bool)
    return ~template.covers(archive.channel_centres_mhz()) & archive.weights.any(0)


def match_channels(archive: Archive, template: Template) -> tuple[Archive, Template, list[str]]:
    """For -P, with any warnings. Where pat's way would pair other frequencies, it interpolates."""
    centres, paired = archive.channel_centres_mhz(), _paired_as_in_pat(archive, template)
    if not (np.all(template.frequencies_mhz > 0) and np.all(centres > 0)):
        if not paired:
            raise JitterError(
                f"its {archive.nchan} channels cannot be matched to the {template.nchan} of "
                f"{template.name} without their frequencies; scrunch one until it divides the other"
            )
        return *paired, []
    notes = []
    if _outside(archive, template).any():
        low, high = np.sort(template.frequencies_mhz[template.weights > 0])[[0, -1]]
        notes.append(
            f"the template's channels are from {low:.0f} to {high:.0f} MHz, and some of these lie "
            "outside that band, so their TOAs may be biased"
        )
    if paired and _pat_suits(archive, template, paired):
        return *paired, notes
    if template.nchan > 1:
        template = template.at(centres, abs(archive.bandwidth_mhz) / archive.nchan)
    return archive, template, notes


def template_notes(archive: Archive, template: Template) -> Iterator[str]:
    if not same_pulsar(archive.labels.name, template.source):
        yield f"the template is for {template.source}, not {archive.labels.name}"
    if template.nbin != archive.nbin and is_one_from_usual(template.nbin):
        yield (
            f"the template has {template.nbin} bins; if it lost a row or repeats its end point, "
            "every TOA is off by up to a bin"
        )
    if abs(template.centre_mhz - archive.centre_mhz) > _OTHER_BAND * archive.centre_mhz > 0:
        yield f"the template is for {template.centre_mhz:.0f} MHz, not {archive.centre_mhz:.0f} MHz"


def model_notes(archive: Archive, model: "JitterModel") -> Iterator[str]:
    from pint_jitter.model.verdict import judge

    if not same_pulsar(archive.labels.name, model.pulsar):
        yield f"the model is for {model.pulsar}, not {archive.labels.name}"
    elif abs(archive.periods[0] / model.period_s - 1) > PERIOD_CHANGE:
        yield f"the model is for a pulsar with a period of {model.period_s:.6g} s"
    low, high = model.bands[0].low_mhz, model.bands[-1].high_mhz
    centres = archive.channel_centres_mhz()[archive.weights.any(0)]
    if not np.allclose(centres, centres.clip(low, high)):
        yield f"the model is for {low:.0f} to {high:.0f} MHz, and this archive reaches outside that"
    elif archive.nchan == 1 < len(model.bands):
        yield "the model has sub-bands, so train another with -F for archives of one channel"
    lengths = archive.pulses
    if np.isnan(lengths).any():
        yield "it has no sub-integration length (TSUBINT), so errors assume that of training"
    lengths = np.array([np.fmin.reduce(lengths), np.fmax.reduce(lengths)])
    # To one digit, so that archives of about one length share a warning.
    seconds = float(f"{np.nan_to_num(lengths[1]) * model.period_s:.0e}")
    if not (verdict := judge(model, seconds)).is_for_use:
        yield f"the model's own verdict is against it for these TOAs. {verdict.sentence}"
    for band in model.bands:
        shape = band.training.model
        if np.any(shape.growth(np.nan_to_num(lengths, nan=np.inf)) > _MUCH_SHORTER):
            yield (
                "the model was trained on far longer, scrunched profiles, so the errors of these "
                "are too large; scrunch them with -T, or train on sub-integrations"
            )
        if np.any(np.abs(np.log2(lengths / shape.pulses)) > 1) and not band.training.scaling.holds:
            yield (
                "this pulsar's jitter does not average down as 1/N; train on sub-integrations "
                "as long as these"
            )
