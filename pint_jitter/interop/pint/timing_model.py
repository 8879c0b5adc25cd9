"""A timing model's residuals and design matrix, from PINT."""

import copy
import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pint.models
import pint.residuals
import pint.toa
from loguru import logger

from pint_jitter.archives.epochs import Epochs
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, JitterError
from pint_jitter.common.textfile import read_text
from pint_jitter.output.tim.flags import safe_name, safe_value
from pint_jitter.output.tim.lines import mjd_parts
from pint_jitter.output.tim.sites import find_site

_MAX_PAR_BYTES = 2**24  # a thousand times a par file with hundreds of DMX ranges


@contextmanager
def _through_pint(name: str, failure: str) -> Iterator[None]:
    """PINT, without its remarks on the model. Its errors, of many kinds, become ours."""
    logger.disable("pint")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise FileError(name, f"{failure} ({cause:.300})") from None
    finally:
        logger.enable("pint")


def _tim_text(epochs: Epochs, frequencies_mhz: Array, labels: Array) -> str:
    """With the flags of the IPTA format, by which a JUMP may select."""
    lines = ["FORMAT 1\n"]
    mjds = zip(*mjd_parts(epochs.days, epochs.seconds, 15), strict=True)
    for (day, decimals), frequency, words in zip(mjds, frequencies_mhz, labels, strict=True):
        name, telescope, front, back = words
        site = safe_value(find_site(telescope, back).code)
        front, back = safe_value(front), safe_value(back)
        flags = f"-fe {front} -be {back} -f {front}_{back}"
        lines.append(f"{safe_name(name)} {frequency:.9f} {day}.{decimals:015d} 1 {site} {flags}\n")
    return "".join(lines)


class TimingModel:
    """A par file, which may be as tempo2 writes it, or a PINT model, which is left as it is."""

    def __init__(self, par: Any) -> None:
        if isinstance(par, pint.models.TimingModel):
            self.name, self._model = str(par.name or "the PINT model"), par
        elif isinstance(par, str | os.PathLike):
            self.name, text = os.fspath(par), read_text(par, limit=_MAX_PAR_BYTES)
            with _through_pint(self.name, "is not a par file that PINT can read"):
                self._model = pint.models.get_model(
                    io.StringIO(text), allow_tcb=True, allow_T2=True
                )
        else:
            raise JitterError(f"par must be a path or a PINT model, not {type(par).__name__}")
        self.pulsar = str(self._model.PSR.value or "")

    def residuals(
        self, epochs: Epochs, frequencies_mhz: Array, labels: Array
    ) -> tuple[Array, Array]:
        """How late TOAs are in turns, within half a turn, and the design matrix (n, p).

        `labels` (n, 4) are each one's archive, telescope, receiver and back end. Every JUMP is
        free. A DM for each epoch would leave nothing to learn from, so those are not.
        """
        with _through_pint(self.name, "PINT could not compare it with these archives"):
            model = copy.deepcopy(self._model)
            text = _tim_text(epochs, frequencies_mhz, labels)
            toas = pint.toa.get_TOAs(io.StringIO(text), model=model)
            found = pint.residuals.Residuals(toas, model, subtract_mean=False, track_mode="nearest")
            jumps = [name for name in model.params if name.startswith("JUMP")]
            free = (set(model.free_params) | set(jumps)) & set(model.fittable_params)
            model.free_params = [name for name in free if not name.startswith(("DMX", "DMJUMP"))]
            model.find_empty_masks(toas, freeze=True)
            design = model.designmatrix(toas)[0]
            turns, design = np.asarray(found.phase_resids.value, float), np.asarray(design, float)
        if not (np.isfinite(turns).all() and np.isfinite(design).all()):
            raise FileError(self.name, "PINT predicts no finite phase from it; check its F0")
        return turns, design
