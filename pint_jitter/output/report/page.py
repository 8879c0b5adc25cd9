"""One self-contained HTML page that says whether a model can be trusted."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.record import Band
from pint_jitter.model.summary import band_facts, band_name
from pint_jitter.model.verdict import observation_seconds, verdict_in_full
from pint_jitter.output.report import band_figures, jitter_figures, markup, observation_figures
from pint_jitter.output.results import ArchiveTOAs

# If more of the timed sub-integrations than this lie outside the model, it is the wrong model:
# interference spoils a few per cent.
TOO_MANY_OUTSIDE = 0.1


def subint_points(toas: ArchiveTOAs) -> Array:
    """Rows of band, MJD, mean correction in microseconds, misfit, and any Jones parameters."""
    columns, corrections = toas.columns, toas.corrections
    if not corrections or not len(toas):
        return np.zeros((0, 4))
    keys = np.stack([columns.subint, corrections.band], 1)
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    means = np.bincount(group, corrections.jitcorr_us) / np.bincount(group)
    mjds = columns.mjd_day[first] + columns.mjd_seconds[first] / 86400
    middle = first + np.bincount(group) // 2
    jones = columns.boost[middle], columns.rotation[middle]
    return np.column_stack(
        [corrections.band[first], mjds, means, corrections.misfit[first], *jones]
    )


def _jitter_figures(training: Training, period_s: float) -> Iterator[str]:
    yield markup.figure(
        "Template and components",
        "Each component is drawn at its rms size in a training sub-integration.",
        jitter_figures.jitter_shapes(training),
    )
    yield markup.figure(
        "Eigenvalues",
        "Noise alone stays under the edge. A smooth component may be found under it.",
        jitter_figures.eigenvalues(training),
    )
    yield markup.figure(
        "Held-out residuals",
        "Each TOA comes from a model that left it out. Each archive's trend is removed.",
        jitter_figures.residuals(training, 1e6 * period_s),
    )
    yield markup.figure(
        "Normalised errors",
        "The errors were scaled on these residuals, so look at the tails beside the unit normal.",
        jitter_figures.normalised_errors(training),
    )
    yield markup.figure(
        "Jitter against integration time",
        "Sums of consecutive held-out profiles. Independent pulses follow the dotted lines.",
        jitter_figures.scaling(training, period_s),
    )


def _observation_figures(training: Training, period_s: float, seconds: float) -> Iterator[str]:
    changes = training.model.changes
    if len(changes.variances) or training.model.scrunched:
        yield markup.figure(
            "Shapes that change between observations",
            "Each is drawn at its rms size, without the shift that comes with it.",
            jitter_figures.change_shapes(training),
        )
    if len(changes.variances):
        yield markup.figure(
            "Their amplitudes against date",
            "A cross is an observation outside the model. The verdict numbers the shapes as here.",
            observation_figures.amplitudes(training),
        )
    if training.observations.is_scored:
        yield markup.figure(
            "Held-out observations against the timing model",
            "Each comes from a model that left it out. The timing model is refitted, and any "
            "red or dispersive signal is removed from both.",
            observation_figures.residuals(training, 1e6 * period_s),
        )
    if not training.model.scrunched and changes.excess.any():
        yield markup.figure(
            "Expected error against the length of a TOA",
            "For data as bright as the training set. The verdict is for the dashed line.",
            observation_figures.errors_by_length(training, period_s, seconds),
        )


def _band_figures(model: ShapeModel) -> Iterator[str]:
    for name, varying, pulses in (
        ("Jitter", model.jitter, model.pulses),
        ("Changes between observations", model.changes, 1.0),
    ):
        if len(varying.variances):
            yield markup.figure(
                f"{name} against phase and frequency",
                "The amplitude of each shape varies across the band in independent patterns. These "
                "are the strongest, at their rms sizes.",
                band_figures.shapes(model, varying, pulses),
            )
    yield markup.figure(
        "Correlation against separation",
        "For two channels about the centre of the band. A fit of the DM amplifies what is under 1.",
        band_figures.correlations(model),
    )


def _calibration_figure(training: Training, timed: Array) -> Iterator[str]:
    mjds, found, whose = training.stokes.times, training.stokes.transformations, "training"
    if timed[:, 4:].size:
        mjds, found, whose = timed[:, 1], timed[:, 4:], "timed"
    if len(mjds):
        yield markup.figure(
            "Calibration error against date",
            f"The Jones matrix that turns the template into the {whose} archives. Faraday "
            "rotation is about V, by twice the position angle.",
            observation_figures.calibration(mjds, found),
        )


def _band_section(model: JitterModel, band: Band, timed: Array, seconds: float) -> Iterator[str]:
    training, period_us = band.training, 1e6 * model.period_s
    facts, held_out = band_facts(model, band), training.held_out
    dates, whose = (held_out.times, period_us * held_out.corrections, held_out.misfits), "training"
    if len(timed):
        dates, whose = tuple(timed.T[1:4]), "timed"
        outside = np.sum(timed[:, 3] > MISFIT_LIMIT)
        facts["Timed archives"] = f"{outside} of {len(timed)} sub-integrations outside the model"
    yield markup.heading(band_name(band)) + markup.facts(facts)
    if not training.model.scrunched:
        yield from _jitter_figures(training, model.period_s)
    yield from _observation_figures(training, model.period_s, seconds)
    if training.model.terms > 1:
        yield from _band_figures(training.model)
    yield from _calibration_figure(training, timed)
    yield markup.figure(
        "Correction and misfit against date",
        f"For the {whose} archives. Corrections should scatter about zero at every date. Above "
        "the dashed line, TOAs fall back to the fixed template.",
        jitter_figures.against_date(*dates),
    )


def report_page(
    model: JitterModel, points: Iterable[Array], problems: Sequence[str], seconds: float | None
) -> str:
    """`points` come from `subint_points` of timed archives, and `problems` from timing them."""
    seconds = seconds or observation_seconds(model)
    timed = np.concatenate([rows for rows in points if len(rows)] or [np.zeros((0, 4))])
    outside = float(np.mean(timed[:, 3] > MISFIT_LIMIT)) if len(timed) else 0.0
    sentence = verdict_in_full(model, seconds)
    if outside > TOO_MANY_OUTSIDE:
        sentence = (
            f"Do not use this model on these archives: {outside:.0%} of their sub-integrations "
            "lie outside what it learned."
        )
    title = f"Jitter model {model.hash} for {model.pulsar or 'an unnamed pulsar'}"
    origin = {"Template": model.template.name}
    origin |= {name.capitalize(): value or "none" for name, value in model.settings.items()}
    parts = [markup.listing("Problems with the timed archives", problems, shown=True)]
    for index, band in enumerate(model.bands):
        parts += _band_section(model, band, timed[timed[:, 0] == index], seconds)
    parts += [markup.heading("Training"), markup.facts(origin)]
    return markup.document(title, sentence, [*parts, markup.listing("Archives", model.files)])
