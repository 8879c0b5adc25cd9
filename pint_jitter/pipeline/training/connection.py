"""What is likely to be wrong with a timing model that does not predict the arrivals."""

from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError
from pint_jitter.core.shapes.fourier import TWO_PI, wrap
from pint_jitter.pipeline.pairing import PERIOD_CHANGE, same_pulsar
from pint_jitter.pipeline.survey.profiles import SubintHeaders

if TYPE_CHECKING:
    from pint_jitter.interop.pint.timing_model import TimingModel

_SUSPECTS = "F[01]|RAJ|DECJ|EL(ONG|AT)|PB|FB0|A1|T0|TASC|DM"
_OFFSETS = np.arange(-1000, 1000, 0.1)  # what a wrong value may add over the data, in turns
_MOST_TOAS = 200  # to try those on
_COHERENT = 0.9  # the mean phasor's length, for residuals with an rms of 0.07 turns
_SMALL_STEP = 0.05  # turns between neighbours; one in ten is so small by chance
_SHORTEST_STRETCH = 8  # of such steps, which chance gives once in 10**8


def check_spin(par: "TimingModel", headers: SubintHeaders, pulsar: str) -> None:
    """A multiple of the true F0 would seem to connect, and scale every residual."""
    ratios = par.spin_hz(headers.mjds) * headers.periods
    ratio = float(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 1.0
    if abs(ratio - 1) < PERIOD_CHANGE:
        return
    multiple = Fraction(ratio).limit_denominator(4)
    if abs(multiple / ratio - 1) < PERIOD_CHANGE and same_pulsar(par.pulsar, pulsar):
        cause = f"{multiple} times the frequency at which the archives were folded"
        remedy = "one of the two is a harmonic; correct F0, or fold again"
    else:
        cause = f"{ratio:.3g} times the frequency at which the archives were folded"
        remedy = f"check that it is the par file of {pulsar or 'this pulsar'}"
    raise FileError(par.name, f"its F0 is {cause}: {remedy}")


def _is_coherent(turns: Array, setups: Array) -> bool:
    """Whether any row of `turns` is constant within each set-up, beyond what chance would give."""
    members = setups[:, None] == np.unique(setups)
    length = np.abs(np.exp(1j * TWO_PI * turns) @ members).sum(-1).max() / len(setups)
    significance = (len(setups) - members.shape[1]) * length**2
    return bool(length > _COHERENT and significance > np.log(100 * turns.size))


def _could_connect(turns: Array, column: Array, setups: Array) -> bool:
    """Whether a change of the parameter with this column of the design matrix would."""
    some = slice(None, None, -(-len(turns) // _MOST_TOAS))
    changes = np.outer(_OFFSETS, column[some] / (np.ptp(column) or np.inf))
    return _is_coherent(turns[some] - changes, setups[some])


def _longest_stretch(turns: Array, mjds: Array, setups: Array) -> Array:
    """The MJDs of the longest run of observations whose residuals hardly change."""
    order = np.lexsort((mjds, setups))
    breaks = np.abs(wrap(np.diff(turns[order]))) > _SMALL_STEP
    return max(np.split(mjds[order], np.flatnonzero(breaks) + 1), key=len)


def _causes(par: "TimingModel", tim: str, setups: Array, pulsar: str) -> Iterator[str]:
    mjds = np.array([line.split()[2] for line in tim.splitlines()[1:]], float)
    if not same_pulsar(par.pulsar, pulsar):
        yield f"It is for {par.pulsar}, and the archives are of {pulsar}"
    other = par.in_other_units()
    if other and _is_coherent(other.compare(tim).turns, setups):
        yield f"It connects in {other.units}, so give it the line UNITS {other.units}"
    found = par.compare(tim, freed=_SUSPECTS)
    turns = found.turns
    columns = zip(found.parameters, found.design.T, strict=True)
    wrong = [name for name, column in columns if _could_connect(turns, column, setups)]
    if wrong and not _is_coherent(turns, setups):
        yield f"It would connect with another value of {' or '.join(wrong)}; refit it to plain TOAs"
    stretch = _longest_stretch(turns, mjds, setups)
    if len(np.unique(stretch.round())) > _SHORTEST_STRETCH and len(stretch) < len(turns):
        yield (
            f"It follows the pulse from MJD {stretch[0]:.0f} to {stretch[-1]:.0f}; look there for "
            "a glitch, a missing JUMP or the end of its validity"
        )
    start, finish = par.span_mjd
    if outside := np.sum((mjds < (start or 0)) | (mjds > (finish or np.inf))):
        yield f"{outside / len(turns):.0%} of them lie outside START and FINISH; refit it to them"


def likely_cause(par: "TimingModel", tim: str, setups: Array, pulsar: str) -> str:
    """For a tim file with one TOA of each observation, and the set-up of each."""
    general = "Check its orbit, its position and the archives' site, and refit it to plain TOAs"
    return next(_causes(par, tim, setups, pulsar), general)
