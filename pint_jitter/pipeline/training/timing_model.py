"""Compare the arrivals of mean profiles with a timing model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pint_jitter.archives.dispersion import dispersion_delay
from pint_jitter.archives.epochs import Epochs
from pint_jitter.archives.observation import Observation
from pint_jitter.common.arrays import Array
from pint_jitter.core.fourier import wrap
from pint_jitter.core.training.means import Arrivals
from pint_jitter.core.training.residuals import Misses

if TYPE_CHECKING:
    from pint_jitter.interop.pint.timing_model import TimingModel


@dataclass(frozen=True)
class Stamps:
    """What turns the shifts of dedispersed sub-integrations into TOAs.

    `days` and `seconds` are when the centre of the first bin was seen, which makes up for any
    number of bins. `labels` (n, 4) are the archive, telescope, receiver and back end.
    """

    days: Array
    seconds: Array
    periods: Array
    dms: Array
    centres_mhz: Array
    labels: Array


def stamp_subints(archive: Observation, name: str, subints: range) -> Stamps:
    rows, ones, labels = slice(subints.start, subints.stop), np.ones(len(subints)), archive.labels
    periods = archive.periods[rows]
    epochs = archive.epochs[rows].plus(
        archive.backend_delay + np.nan_to_num(periods) / archive.nbin / 2
    )
    words = np.array([name, labels.telescope, labels.rcvr, labels.backend], object)
    band = archive.dm * ones, archive.centre_mhz * ones
    return Stamps(epochs.days, epochs.seconds, periods, *band, np.tile(words, (len(ones), 1)))


def find_misses(par: "TimingModel", arrivals: Arrivals, stamps: Stamps) -> Misses:
    """Each arrival becomes a TOA at each of its two frequencies, with the dispersion put back."""
    squares = arrivals.inverse_squares
    frequencies = np.where(squares > 0, squares, np.inf) ** -0.5
    delays = dispersion_delay(stamps.dms[:, None], frequencies)
    delays -= dispersion_delay(stamps.dms, stamps.centres_mhz)[:, None]
    periods = stamps.periods[:, None]
    # The period holds only near the epoch, so each TOA is the pulse that is nearest to it.
    seconds = wrap(arrivals.shifts + delays / periods) * periods
    epochs = Epochs(stamps.days.repeat(2), stamps.seconds.repeat(2)).plus(seconds.ravel())
    turns, design = par.residuals(epochs, frequencies.ravel(), stamps.labels.repeat(2, 0))
    setups = np.array([ascii(words[1:].tolist()) for words in stamps.labels])
    return Misses(turns.reshape(-1, 2), (design[::2] + design[1::2]) / 2, setups)
