"""A trained model, as users hold it."""

import math
import os
from dataclasses import dataclass
from functools import cached_property

from pint_jitter.common.errors import JitterError
from pint_jitter.model.file import read_record, write_record
from pint_jitter.model.record import ModelRecord
from pint_jitter.model.schema import model_hash
from pint_jitter.model.summary import summarise_model


@dataclass(frozen=True)
class JitterModel(ModelRecord):
    """A shape model for each sub-band, and the template that sets the zero point.

    `train` makes one, and `read_model` loads one.

    Attributes
    ----------
    pulsar : str
        The name in the training archives.
    period_s : float
        Their median period.
    template : Template
        Its ``profiles`` are (channels, bins), and ``polarised`` has any Q, U and V.
    bands : tuple of Band
        Each has ``low_mhz``, ``high_mhz``, and a `~pint_jitter.core.Training` as ``training``.
    band_correlation : float
        How far the sub-bands share the jitter that correction leaves.
    files : tuple of str
        The training archives.
    settings : mapping of str to str
        The jobs and overrides of training.
    bad_files, bad_spans : tuple of str
        The archives of the observations that training left out, and when those were.
    first_hash : str
        The hash that it had in an earlier format, which it keeps.
    """

    @property
    def npol(self) -> int:
        """The number of polarisations that it corrects with: 1 or 4."""
        return self.bands[0].training.model.npol

    @cached_property
    def hash(self) -> str:
        """Eight characters that change with anything that can change a TOA."""
        return model_hash(self)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save the model as FITS.

        Parameters
        ----------
        path : path-like
            The file, which is replaced in one step.
        """
        write_record(self, path)

    def summary(self, seconds: float | None = None) -> str:
        """Describe the model, as ``pint-jitter train`` does.

        Parameters
        ----------
        seconds : float, optional
            The length of the TOAs to give the verdict for. By default, a training observation's.

        Returns
        -------
        str
            The held-out gain, the jitter level and the verdict.
        """
        if seconds is not None and not 0 < seconds < math.inf:
            raise JitterError(f"seconds must be a positive length, not {seconds}")
        return summarise_model(self, seconds)


def read_model(path: str | os.PathLike[str]) -> JitterModel:
    """Load a model that this or any earlier release wrote.

    Parameters
    ----------
    path : path-like
        The model file.

    Returns
    -------
    JitterModel
        The model, with all its evidence.

    Raises
    ------
    JitterError
        If the file is damaged, or of a newer format.
    """
    return JitterModel(**vars(read_record(path)))
