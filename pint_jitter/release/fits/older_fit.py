"""How well a model, as it stands, fits an array's older TOAs."""

import numpy as np

from pint_jitter.core.gaussian.likelihood import TimingResiduals
from pint_jitter.release.fits.noise import Process, Sampling, solved
from pint_jitter.release.summary import OlderFit

_TOO_HIGH = 1.5  # a reduced chi-squared, at which errors are a fifth too small


def older_fit(
    sampling: Sampling, data: TimingResiduals, processes: dict[str, Process]
) -> OlderFit | None:
    """As a program would find it from those alone, with nothing but an offset free."""
    if not (count := sampling.older):
        return None
    rows = np.flatnonzero(np.arange(sampling.rows) % len(sampling.seconds) < count)
    offset = 1.0 * (rows < count)[:, None]
    own = TimingResiduals(
        data.values[rows], offset, data.variances[rows], data.blocks[rows], data.common[rows]
    )
    chi2 = solved(
        own, [Process(each.columns[rows], each.variances) for each in processes.values()]
    ).chi2
    variance = np.cov(data.values[:count], aweights=1 / data.variances[:count], ddof=0)
    return OlderFit(float(np.sqrt(variance)), chi2)


def scatter_warnings(fit: OlderFit, count: int) -> list[str]:
    warning = (
        f"its older TOAs have a reduced chi-squared of {fit.chi2 / count:.2f} with the par file's "
        "noise, so the parameters' errors are too small; add the array's noise lines to it"
    )
    return [warning] * (fit.chi2 > _TOO_HIGH * count)
