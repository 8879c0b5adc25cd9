"""The covariance that an array's own noise lines give, as they stand."""

import io
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pint.models
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.gaussian.likelihood import TimingResiduals
from pint_jitter.core.gaussian.priors import power_law_columns
from pint_jitter.interop.noise_lines import IN_PART, NoiseLine
from pint_jitter.interop.pint.stock_model import par_text
from pint_jitter.release.fits.array_model import ArrayModel
from pint_jitter.release.fits.noise import Sampling, ecorr_epochs, log_scale, members_of

_KINDS = {"pl_red_noise": "red", "pl_DM_noise": "dm"}


def selected(array: ArrayModel, sampling: Sampling, line: NoiseLine) -> Array:
    return np.isin(np.arange(len(sampling.seconds)), array.rows[line.selection])


def scaled(array: ArrayModel, sampling: Sampling, variances: Array) -> Array:
    """By its EQUADs and then its EFACs, of the TOAs and of any DMs, whose unit is a millionth."""
    variances = variances.copy()
    for line in sorted(array.for_pint, key=lambda line: "EFAC" in line.name):
        is_dm = line.name.startswith("DM")
        if line.name.endswith(("EQUAD", "EFAC")) and (len(sampling.dm_errors) or not is_dm):
            rows = array.rows[line.selection] + len(sampling.seconds) * is_dm
            if "EFAC" in line.name:
                variances[rows] *= line.value() ** 2
            else:
                variances[rows] += (line.value() * (1e6 if is_dm else 1)) ** 2
    return variances


def ecorr_blocks(array: ArrayModel, sampling: Sampling) -> Any:
    lines = (line for line in array.for_pint if line.name == "ECORR")
    blocks = (
        line.value()
        * members_of(ecorr_epochs(sampling, selected(array, sampling, line)), sampling.rows)
        for line in lines
    )
    return scipy.sparse.hstack([scipy.sparse.csr_array((sampling.rows, 0)), *blocks], "csr")


def with_white(array: ArrayModel, sampling: Sampling, data: TimingResiduals) -> TimingResiduals:
    blocks = scipy.sparse.hstack([data.blocks, ecorr_blocks(array, sampling)], "csr")
    return replace(data, variances=scaled(array, sampling, data.variances), blocks=blocks)


def _of_pint(array: ArrayModel, model: Any, toas: Any) -> Iterator[tuple[str, Array]]:
    if not (laws := [str(line) for line in array.for_pint if not line.selection]):
        return
    slow = "DMX", "JUMP", *(law.split()[0] + " " for law in laws)
    lines = [line for line in par_text(model).splitlines() if not line.startswith(slow)]
    noisy = pint.models.get_model(io.StringIO("\n".join(lines + laws)))
    for part in sorted(noisy.NoiseComponent_list, key=lambda part: part.category):
        basis = part.get_wideband_noise_basis(toas) if toas.wideband else part.get_noise_basis(toas)
        weights = part.get_noise_weights(toas)
        root = np.diag(np.sqrt(weights)) if weights.ndim == 1 else np.linalg.cholesky(weights)
        yield (
            _KINDS.get(part.category, part.category),
            1e6 * basis.astype(float) @ root.astype(float),
        )


def _of_tempo2(array: ArrayModel, sampling: Sampling, toas: Any) -> Iterator[Array]:
    """Red noise in a band of frequencies, and in a group of TOAs."""
    for line in (line for line in array.for_tempo2 if line.name in IN_PART):
        if line.selection:
            rows, first = selected(array, sampling, line), 0
        else:
            mhz, first = toas.get_freqs().value, 2
            rows = (line.value(0) < mhz) & (mhz < line.value(1))
        amplitude, index, count = (line.value(first + n) for n in range(3))
        size = 10**amplitude * np.exp(log_scale(np.ptp(sampling.seconds), index))
        columns = sampling.columns("red", int(count)) * sampling.padded(size * rows)[:, None]
        yield power_law_columns(columns, index)


def processes(array: ArrayModel, sampling: Sampling, model: Any, toas: Any) -> dict[str, Array]:
    """Columns for unit normal coefficients, by their kind. Those of "tempo2" are not in PINT."""
    kinds = dict(_of_pint(array, model, toas))
    further = list(_of_tempo2(array, sampling, toas))
    return kinds | ({"tempo2": np.hstack(further)} if further else {})
