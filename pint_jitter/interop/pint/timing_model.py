"""A timing model's residuals and design matrix, from PINT."""

import copy
import io
import os
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pint.models

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, JitterError, naming_file
from pint_jitter.common.textfile import read_text
from pint_jitter.core.shapes.fourier import wrap
from pint_jitter.interop.pint.calling import clock_warnings, read_toas, through_pint
from pint_jitter.interop.pint.delays import further_delays, has_profile_delays, profile_delays
from pint_jitter.interop.pint.selections import (
    Selections,
    jumps_of,
    label,
    named_jumps,
    select_by,
    selection,
    untagged,
)
from pint_jitter.interop.pint.stock_model import stock_model
from pint_jitter.interop.tempo2 import Translation, translate
from pint_jitter.output.tim.flags import escaped_words

_MAX_PAR_BYTES = 2**24  # a thousand times a par file with hundreds of DMX ranges
_YEAR_DAYS = 365.25
_SAME_PERIOD = 0.01  # of a year, which people round


@dataclass(frozen=True)
class Comparison:
    """How late TOAs are in `turns`, within half a turn and up to a constant.

    The `design` matrix (n, p) has a column for each of the `parameters`. `idle_jumps` select no
    TOA, and `clock_warnings` name the clock files that do not cover them all.
    """

    turns: Array
    design: Array
    parameters: list[str]
    idle_jumps: list[str]
    clock_warnings: list[str]


def _load(par: Translation) -> Any:
    shapiro = "absorbed" if par.is_tempo2 else "full"
    model = pint.models.get_model(io.StringIO(par.text), allow_tcb=True, ell1h_shapiro=shapiro)
    # PINT's conversion from TCB takes these errors, which are in seconds, for hours or degrees.
    for name, error in re.findall(r"(?m)^(RAJ|DECJ) \S+ 1 (\S+)", par.text):
        model[name].uncertainty_value = error
    for name in par.negated:
        model[name].value = -model[name].value
    if par.harmonics:
        model.NHARMS.value = par.harmonics
    return model


def _phases(model: Any, toas: Any, delays: Array) -> Array:
    turns = model.phase(toas, abs_phase=False).frac.value - delays * model.F0.value
    return wrap(np.asarray(turns, float))


def tempo2_phases(text: str, toas: Any, lines: Sequence[str]) -> Array:
    """In turns, as tempo2 finds them from a par file's `text`, for the `toas` of some `lines`."""
    model = _load(par := translate(text))
    Selections(lines, is_tempo2=True).give_flags(named_jumps(model), toas)
    return _phases(model, toas, further_delays(model, par, toas)[0])


class TimingModel:
    """A par file, or a PINT model, which is left as it is. `notes` say what of a file was lost.

    Any time `scale` overrules a file's UNITS. Messages call a file by any `name` that is given.
    With its `text`, the file is not read.
    """

    def __init__(
        self, par: Any, scale: str | None = None, *, name: str = "", text: str = ""
    ) -> None:
        self._given, self.text = par, ""
        self._par: Translation | None = None
        self._tagged: dict[str, str] = {}
        if isinstance(par, pint.models.TimingModel):
            self.name = str(par.name or "the PINT model")
            self._model = par
        elif isinstance(par, str | os.PathLike):
            self.name = name = name or os.fspath(par)
            self.text = text = escaped_words(text or read_text(par, limit=_MAX_PAR_BYTES))
            with naming_file(name), through_pint(name, "is not a par file that PINT can read"):
                self._par = translate(text, scale)
                self._model = _load(self._par)
                for jump in jumps_of(self._model):
                    if (words := selection(jump)) != untagged(words):
                        select_by(jump, untagged(words))
                        self._tagged[label(jump)] = words
        else:
            raise JitterError(f"par must be a path or a PINT model, not {type(par).__name__}")
        self.pulsar = str(self._model.PSR.value or "")
        self.units = self._par.units if self._par else "TDB"
        self.is_tempo2 = bool(self._par and self._par.is_tempo2)
        self.has_dm_model = bool(self._par and self._par.dm_offsets)
        self.notes = self._par.notes if self._par else []
        self.span_mjd = self._model.START.value, self._model.FINISH.value

    def in_other_units(self) -> "TimingModel | None":
        """The par file, read as TCB if it was TDB and the other way round."""
        other = "TCB" if self.units == "TDB" else "TDB"
        return (
            TimingModel(self._given, other, name=self.name, text=self.text) if self._par else None
        )

    def spin_hz(self, mjds: Array) -> Array:
        """Without the Doppler shift, which is under a part in a thousand."""
        model = self._model
        if "F0" not in model or not model.F0.value:
            raise FileError(self.name, "has no F0, so it predicts no phase")
        seconds = DAY * (mjds - float(model.PEPOCH.value or 0))
        return float(model.F0.value) + float(("F1" in model and model.F1.value) or 0) * seconds

    @property
    def periods_days(self) -> tuple[float, ...]:
        """Of the year and of any orbit."""
        if not self._model.is_binary:
            return (_YEAR_DAYS,)
        with through_pint(self.name, "PINT finds no period of its orbit"):
            return _YEAR_DAYS, float(self._model.pb()[0].to_value("d"))

    @property
    def orbit_days(self) -> float | None:
        """The period of its orbit, or of a fitted sinusoid that may stand for one."""
        sines = (name for name in self._model.free_params if name.startswith("WXSIN_"))
        names = (name.replace("SIN", "FREQ") for name in sines)
        waves = (1 / float(self._model[name].value) for name in names if self._model[name].value)
        others = (days for days in waves if abs(days / _YEAR_DAYS - 1) > _SAME_PERIOD)
        return next(iter((*self.periods_days[1:], *others)), None)

    @property
    def selections(self) -> dict[str, str]:
        """The words by which each JUMP or the like selects TOAs in the file, by its label."""
        return {label(jump): selection(jump) for jump in jumps_of(self._model)} | self._tagged

    def silence(self, selections: Container[str]) -> None:
        """The JUMPs that have these `selections` become zero."""
        for jump in (jump for jump in jumps_of(self._model) if selection(jump) in selections):
            jump.value = 0

    def in_pint_alone(
        self, lines: Sequence[str] = (), changed: Mapping[str, str] | None = None
    ) -> tuple[Any, list[str]]:
        """A par file's model as PINT's own files can hold it, and warnings of what that lacks.

        The JUMPs that are `changed` select by other words, or are taken out if those are none.
        """
        assert self._par
        model, notes = stock_model(self._model, self._par, lines, changed or {})
        return model, self.notes + notes

    def _with_toas(self, tim: str) -> tuple[Any, Any]:
        """A copy of the model, whose JUMPs select the TOAs that its file means."""
        model = copy.deepcopy(self._model)
        toas = read_toas(tim, model)
        if self._par:
            rows = Selections(tim.splitlines()[1:], self.is_tempo2)
            rows.give_flags(rows.hidden_jumps(model) + named_jumps(model) * self.is_tempo2, toas)
        return model, toas

    @property
    def has_profile_delays(self) -> bool:
        return has_profile_delays(self._model)

    def profile_delays(self, tim: str) -> Array:
        """In seconds: what its FD terms and JUMPs give the TOAs of a tim file."""
        with through_pint(self.name, "PINT could not find the delays of its FD terms"):
            return profile_delays(*self._with_toas(tim))

    def compare(self, tim: str, *, freed: str | None = r"JUMP\d+") -> Comparison:
        """With the TOAs in the text of a tim file. Parameters that match `freed` become free.

        A DM for each epoch would leave nothing to learn from, so those never are. With None, no
        parameter is, which is far quicker.
        """
        with through_pint(self.name, "PINT could not compare it with these archives") as caught:
            model, toas = self._with_toas(tim)
            idle = [jump.name for jump in jumps_of(model) if not len(jump.select_toa_mask(toas))]
            given = (name for name in model.params if model[name].value is not None)
            more = (name for name in given if freed and re.fullmatch(freed, name))
            free = set() if freed is None else {*model.free_params, *more}
            free = free.intersection(model.fittable_params) - set(idle)
            model.free_params = [name for name in free if not name.startswith(("DMX", "DMJUMP"))]
            delays, columns = further_delays(model, self._par, toas)
            turns = _phases(model, toas, delays)
            design, names, _ = model.designmatrix(toas)
            design = np.column_stack([design, *columns.values()]).astype(float)
        if not (np.isfinite(turns).all() and np.isfinite(design).all()):
            raise FileError(self.name, "PINT predicts no finite phase from it; check its values")
        return Comparison(
            turns,
            design,
            [*names, *columns],
            [label(self._model[name]) for name in idle],
            clock_warnings(caught),
        )
