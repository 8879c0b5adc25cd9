"""Text tables of predicted and measured errors."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pint_jitter.core.evidence import Scores
from pint_jitter.core.prediction import Prediction
from pint_jitter.core.shapes.model import FIXED, GTM, METHODS
from pint_jitter.core.timing.corrected.misfit import MISFIT_LIMIT
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.summary import band_name
from pint_jitter.model.verdict import polarisation_gain
from pint_jitter.output.results import Injection
from pint_jitter.studies.compare import Comparison


@dataclass(frozen=True)
class Forecast:
    """A prediction and its conditions.

    Only a recipe has the `appendix` formula's jitter, and errors with `stokes` parameters.
    """

    title: str
    period_s: float
    pulses: float
    snr: float
    nbin: int
    errors: Prediction
    notes: tuple[str, ...]
    appendix: float | None = None
    stokes: Prediction | None = None


def _sizes(turns: float, period_s: float) -> str:
    microseconds = f"{1e6 * turns * period_s:11.5g}" if np.isfinite(period_s) else f"{'-':>11}"
    return f"{1e6 * turns:11.5g} {microseconds}"


def _paragraph(sentences: Iterable[str]) -> str:
    return textwrap.fill(" ".join(sentences), 100, break_on_hyphens=False)


def _further_gain(ratio: float) -> str:
    if ratio > 0.995:
        return "-p gains nothing further."
    return f"-p gains a further {1 - ratio:.0%}."


def _names(npol: int) -> dict[int, str]:
    """The methods that serve so many polarisations, by their columns."""
    names = dict(enumerate(METHODS)) | {FIXED: "MTM" if npol > 1 else "Fixed"}
    return {column: name for column, name in names.items() if npol == 1 or name != "SKW"}


def forecast_table(forecast: Forecast) -> str:
    errors, trained = forecast.errors, forecast.appendix is None
    rows = {
        "Effective width": errors.effective_width,
        "Radiometer error": errors.radiometer,
        "Jitter, measured in training": errors.jitter if trained and errors.jitter else None,
        "Jitter, projection formula": None if trained else errors.jitter,
        "Jitter, multi-component formula": forecast.appendix,
        "Changes between observations": errors.changes or None,
        "TOA error without correction": errors.fixed,
        "TOA error with correction (the bound)": errors.bound,
    }
    gains = [f"The gain at this length is {1 - errors.bound / errors.fixed:.0%}."]
    if stokes := forecast.stokes:
        rows["TOA error with -p, without correction"] = stokes.fixed
        rows["TOA error with -p and correction"] = stokes.bound
        gains.append(_further_gain(stokes.bound / errors.bound))
    lines = [
        f"{forecast.title}: {forecast.pulses * forecast.period_s:.6g} s ({forecast.pulses:.0f} "
        f"pulses), peak S/N {forecast.snr:.4g} in {forecast.nbin} bins",
        f"{'':38} {'microturns':>11} {'us':>11}",
    ]
    lines += [f"{n:38} {_sizes(v, forecast.period_s)}" for n, v in rows.items() if v is not None]
    return "\n".join([*lines, _paragraph([*gains, *forecast.notes])])


def simulated_table(found: Comparison, period_s: float) -> str:
    rms, bound = found.rms, found.bound
    lines = [f"{'Rms':6} {'microturns':>11} {'us':>11}  over fixed  over bound  over error"]
    for column, name in _names(found.npol).items():
        value = rms[column]
        ratios = f"{value / rms[FIXED]:11.3f} {value / bound:11.3f} {found.honesty[column]:11.2f}"
        lines.append(f"{name:6} {_sizes(value, period_s)} {ratios}")
    return "\n".join([*lines, f"{'Bound':6} {_sizes(bound, period_s)} {bound / rms[FIXED]:11.3f}"])


def simulated_stokes_table(stokes: Comparison, intensity: Comparison, period_s: float) -> str:
    gain = _further_gain(stokes.rms[GTM] / intensity.rms[GTM])
    return f"With -p:\n{simulated_table(stokes, period_s)}\n{gain}"


def _score_lines(scores: Scores, npol: int, period_s: float) -> list[str]:
    lines = [f"{'Scatter':7}{'microturns':>11} {'us':>11}  over fixed"]
    for column, name in _names(npol).items():
        ratio = f"{scores.ratio[column]:.3f} ± {scores.ratio_error[column]:.3f}"
        lines.append(f"{name:6} {_sizes(scores.scatter[column], period_s)}  {ratio}")
    return lines


def held_out_table(model: JitterModel) -> str:
    lines = []
    for band in model.bands:
        training, prefix = band.training, f"{band_name(band)}: " if band.high_mhz else ""
        if not training.model.scrunched:
            outside = np.sum(training.held_out.misfits > MISFIT_LIMIT)
            lines.append(
                f"{prefix}{len(training.subints.times)} of {training.subints.given} "
                f"sub-integrations held out and scored; {outside} outside the model"
            )
            lines += _score_lines(training.subints.scores, model.npol, model.period_s)
        if training.observations.is_scored:
            scored = len(training.observations.times)
            lines.append(f"{prefix}{scored} observations held out, against the timing model")
            lines += _score_lines(training.observations.scores, model.npol, model.period_s)
    return "\n".join(lines)


def stokes_table(intensity: JitterModel, model: JitterModel) -> str:
    """For a `model` of four Stokes parameters, beside one of the same archives' total intensity."""
    lines = []
    for pair in zip(intensity.bands, model.bands, strict=True):
        heading = f"{band_name(pair[0])}: held out"
        lines.append(f"{heading:30} {'microturns':>11} {'us':>11}")
        is_timed = all(band.training.observations.is_scored for band in pair)
        for npol, band in zip((1, 4), pair, strict=True):
            scatter = (
                band.training.observations if is_timed else band.training.held_out
            ).scores.scatter
            for column in (FIXED, GTM):
                name = f"{_names(npol)[column]}, {'with -p' if npol > 1 else 'total intensity'}"
                lines.append(f"{name:30} {_sizes(scatter[column], model.period_s)}")
    trainings = [band.training for band in model.bands]
    return "\n".join([*lines, _paragraph(polarisation_gain(trainings, model.period_s))])


def injection_table(injections: Iterable[Injection]) -> str:
    lines = [f"{'Signal':12}{'Period (d)':>11}{'Rms (us)':>11}   Recovered / injected"]
    for found in injections:
        period = f"{found.period_days:.5g}" if found.period_days else "-"
        result = (
            f"{found.recovered:.3f} ± {found.error:.3f}  {'passed' if found.passed else 'FAILED'}"
        )
        lines.append(f"{found.signal:12}{period:>11}{found.rms_us:11.3g}   {result}")
    return "\n".join(lines)
