"""Text tables of predicted and measured errors."""

import textwrap
from dataclasses import dataclass

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import Scores, TimingFit
from pint_jitter.core.prediction import Prediction
from pint_jitter.core.shape import METHODS
from pint_jitter.core.timing.misfit import MISFIT_LIMIT
from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.summary import band_name

_NAMES = ["Fixed" if method == "FDM" else method for method in METHODS]


@dataclass(frozen=True)
class Forecast:
    """A prediction and its conditions. Only a recipe has the `appendix` formula's jitter."""

    title: str
    period_s: float
    pulses: float
    snr: float
    nbin: int
    errors: Prediction
    notes: tuple[str, ...]
    appendix: float | None = None


def _sizes(turns: float, period_s: float) -> str:
    microseconds = f"{1e6 * turns * period_s:11.5g}" if np.isfinite(period_s) else f"{'-':>11}"
    return f"{1e6 * turns:11.5g} {microseconds}"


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
    lines = [
        f"{forecast.title}: {forecast.pulses * forecast.period_s:.6g} s ({forecast.pulses:.0f} "
        f"pulses), peak S/N {forecast.snr:.4g} in {forecast.nbin} bins",
        f"{'':38} {'microturns':>11} {'us':>11}",
    ]
    lines += [f"{n:38} {_sizes(v, forecast.period_s)}" for n, v in rows.items() if v is not None]
    gain = f"The gain at this length is {1 - errors.bound / errors.fixed:.0%}."
    notes = textwrap.fill(" ".join([gain, *forecast.notes]), 100, break_on_hyphens=False)
    return "\n".join([*lines, notes])


def simulated_table(rms: Array, honesty: Array, bound: float, period_s: float) -> str:
    lines = [f"{'Rms':6} {'microturns':>11} {'us':>11}  over fixed  over bound  over error"]
    for name, value, ratio in zip(_NAMES, rms, honesty, strict=True):
        ratios = f"{value / rms[0]:11.3f} {value / bound:11.3f} {ratio:11.2f}"
        lines.append(f"{name:6} {_sizes(value, period_s)} {ratios}")
    return "\n".join([*lines, f"{'Bound':6} {_sizes(bound, period_s)} {bound / rms[0]:11.3f}"])


def _score_lines(scores: Scores | TimingFit, period_s: float) -> list[str]:
    lines = [f"{'Scatter':7}{'microturns':>11} {'us':>11}  over fixed"]
    for name, *row in zip(_NAMES, scores.scatter, scores.ratio, scores.ratio_error, strict=True):
        lines.append(f"{name:6} {_sizes(row[0], period_s)}  {row[1]:.3f} ± {row[2]:.3f}")
    return lines


def held_out_table(model: JitterModel) -> str:
    lines = []
    for band in model.bands:
        training, prefix = band.training, f"{band_name(band)}: " if band.high_mhz else ""
        if not training.model.changes.pulses:
            outside = np.sum(training.held_out.misfits > MISFIT_LIMIT)
            lines.append(
                f"{prefix}{training.census.scored} of {training.census.given} sub-integrations "
                f"held out and scored; {outside} outside the model"
            )
            lines += _score_lines(training.scores, model.period_s)
        if scored := len(training.timing_fit.times):
            lines.append(f"{prefix}{scored} observations held out, against the timing model")
            lines += _score_lines(training.timing_fit, model.period_s)
    return "\n".join(lines)
