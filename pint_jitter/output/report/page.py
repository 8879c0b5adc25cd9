"""One self-contained HTML page that says whether a model can be trusted."""

import base64
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Training
from pint_jitter.core.shapes.model import ShapeModel
from pint_jitter.core.timing.misfit import MISFIT_LIMIT
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.record import Band
from pint_jitter.model.summary import band_facts, band_name
from pint_jitter.model.verdict import observation_seconds, verdict
from pint_jitter.output.plots import render
from pint_jitter.output.report import band_figures, jitter_figures, observation_figures
from pint_jitter.output.results import ArchiveTOAs

# If more of the timed sub-integrations than this lie outside the model, it is the wrong model:
# interference spoils a few per cent.
_TOO_MANY_OUTSIDE = 0.1
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 62rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
#verdict { font-size: 1.25rem; padding: .8rem 1rem; background: #eef3f8; margin-top: 0 }
h1 { font-size: 1.5rem } h2 { font-size: 1.25rem; border-bottom: 1px solid #ccd }
h3 { font-size: 1.05rem; margin-bottom: 0 } h3 + p { margin: 0 0 .5rem; color: #4a5565 }
img { width: 100% } th { text-align: left; padding-right: 1.5rem; overflow-wrap: normal }
th, td { vertical-align: top }
"""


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


def _figure(title: str, caption: str, figure: Figure) -> str:
    data = base64.b64encode(render(figure)).decode()
    return f'<h3>{title}</h3><p>{caption}</p><img alt="{title}" src="data:image/png;base64,{data}">'


def _table(facts: Mapping[str, str]) -> str:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
    return f"<table>{''.join(rows)}</table>"


def _details(title: str, items: Sequence[str], *, shown: bool = False) -> str:
    entries = "".join(f"<li>{escape(item)}</li>" for item in items)
    summary = f"<summary>{title} ({len(items)})</summary>"
    return f"<details{' open' * shown}>{summary}<ul>{entries}</ul></details>" if items else ""


def _jitter_figures(training: Training, period_s: float) -> Iterator[str]:
    yield _figure(
        "Template and components",
        "Each component is drawn at its rms size in a training sub-integration.",
        jitter_figures.jitter_shapes(training),
    )
    yield _figure(
        "Eigenvalues",
        "Noise alone stays under the edge. Weaker components are also sought at low harmonics.",
        jitter_figures.eigenvalues(training),
    )
    yield _figure(
        "Held-out residuals",
        "Each TOA comes from a model that left it out. Each archive's trend is removed.",
        jitter_figures.residuals(training, 1e6 * period_s),
    )
    yield _figure(
        "Normalised errors",
        "The errors were scaled on these residuals, so look at the tails beside the unit normal.",
        jitter_figures.normalised_errors(training),
    )
    yield _figure(
        "Jitter against integration time",
        "Sums of consecutive held-out profiles. Independent pulses follow the dotted lines.",
        jitter_figures.scaling(training, period_s),
    )


def _observation_figures(training: Training, period_s: float, seconds: float) -> Iterator[str]:
    changes = training.model.changes
    if len(changes.variances) or changes.pulses:
        yield _figure(
            "Shapes that change between observations",
            "Each is drawn at its rms size, without the shift that comes with it.",
            jitter_figures.change_shapes(training),
        )
    if len(changes.variances):
        yield _figure(
            "Their amplitudes against date",
            "A cross is an observation outside the model. The verdict numbers the shapes as here.",
            observation_figures.amplitudes(training),
        )
    if len(training.timing_fit.times):
        yield _figure(
            "Held-out observations against the timing model",
            "Each comes from a model that left it out. The timing model is refitted, and any "
            "red, periodic or dispersive signal is removed from both.",
            observation_figures.residuals(training, 1e6 * period_s),
        )
    if not changes.pulses and (changes.allowance or len(changes.variances)):
        yield _figure(
            "Expected error against the length of a TOA",
            "For data as bright as the training set. The verdict is for the dashed line.",
            observation_figures.errors_by_length(training, period_s, seconds),
        )


def _band_figures(model: ShapeModel) -> Iterator[str]:
    for name, varying, pulses in (
        ("Jitter", model.components, model.pulses),
        ("Changes between observations", model.changes, 1.0),
    ):
        if len(varying.variances):
            yield _figure(
                f"{name} against phase and frequency",
                "The amplitude of each shape varies across the band in independent patterns. These "
                "are the strongest, at their rms sizes.",
                band_figures.shapes(model, varying, pulses),
            )
    yield _figure(
        "Correlation against separation",
        "For two channels about the centre of the band. A fit of the DM amplifies what is under 1.",
        band_figures.correlations(model),
    )


def _calibration_figure(training: Training, timed: Array) -> Iterator[str]:
    mjds, found, whose = training.stokes.times, training.stokes.transformations, "training"
    if timed[:, 4:].size:
        mjds, found, whose = timed[:, 1], timed[:, 4:], "timed"
    if len(mjds):
        yield _figure(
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
    yield f"<h2>{band_name(band)}</h2>{_table(facts)}"
    if not training.model.changes.pulses:
        yield from _jitter_figures(training, model.period_s)
    yield from _observation_figures(training, model.period_s, seconds)
    if training.model.spline.size > 1:
        yield from _band_figures(training.model)
    yield from _calibration_figure(training, timed)
    yield _figure(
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
    sentence = verdict(model, seconds)
    if outside > _TOO_MANY_OUTSIDE:
        sentence = (
            f"Do not use this model on these archives: {outside:.0%} of their sub-integrations "
            "lie outside what it learned."
        )
    title = escape(f"Jitter model {model.hash} for {model.pulsar or 'an unnamed pulsar'}")
    origin = {"Template": model.template.name}
    origin |= {name.capitalize(): value or "none" for name, value in model.settings.items()}
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body>",
        f'<p id="verdict">{escape(sentence)}</p><h1>{title}</h1>',
        _details("Problems with the timed archives", problems, shown=True),
    ]
    for index, band in enumerate(model.bands):
        parts += _band_section(model, band, timed[timed[:, 0] == index], seconds)
    parts += ["<h2>Training</h2>", _table(origin), _details("Archives", model.files)]
    return "\n".join([*parts, "</body></html>\n"])
