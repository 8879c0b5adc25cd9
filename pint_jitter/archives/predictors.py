"""Pulse phase and period from the predictors of tempo and tempo2.

A phase runs to 1e11 turns and is needed to 1e-8, so its large terms are summed as fractions.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pint_jitter.archives.epochs import DAY, Epochs
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError

MAX_COEFFICIENTS = 256  # real predictors have a few dozen at most
POLYCO_COLUMNS = ("NSPAN", "NCOEF", "NPBLK", "REF_MJD", "REF_PHS", "REF_F0", "COEFF")


class _Span(ABC):
    """A predictor that holds for `reach` seconds on each side of `centre` (an MJD)."""

    centre: Fraction
    reach: float

    @abstractmethod
    def frequency(self, seconds: Array) -> Array:
        """Hz, at seconds from the centre."""

    @abstractmethod
    def phase(self, seconds: Fraction) -> Fraction: ...


class _Polynomial(_Span):
    """tempo's block of `minutes`, which has phase `start` and frequency `spin` at its centre."""

    def __init__(
        self, centre: Fraction, minutes: float, start: Fraction, spin: Fraction, coefficients: Array
    ) -> None:
        if not 1 <= len(coefficients) <= MAX_COEFFICIENTS:
            raise ValueError("its number of coefficients is implausible")
        if not np.isfinite([*coefficients, minutes]).all():
            raise ValueError("a value is not finite")
        self.centre, self.start, self.spin, self.coefficients = centre, start, spin, coefficients
        self.reach = 30 * minutes * 1.2  # PSRCHIVE allows a tenth of the span on each side

    def frequency(self, seconds: Array) -> Array:
        rate = polynomial.polyval(seconds / 60, polynomial.polyder(self.coefficients))
        return float(self.spin) + rate / 60

    def phase(self, seconds: Fraction) -> Fraction:
        rest = float(polynomial.polyval(float(seconds) / 60, self.coefficients))
        return self.start + self.spin * seconds + Fraction(rest)


@lru_cache(64)
def _exact(word: str) -> Fraction:
    # A huge exponent would take Fraction for ever.
    if not re.fullmatch(r"[+-]?(\d{1,40}\.?\d{0,80}|\.\d{1,80})([eE][+-]?\d{1,3})?", word):
        raise ValueError(f"{word[:30]!r} is not a number")
    return Fraction(Decimal(word))


@lru_cache(16)
def _across(position: float, count: int) -> Array:
    """The terms in frequency. The series counts its first row and column at half weight."""
    return np.append(0.5, chebyshev.chebvander(position, count - 1)[0, 1:])


@lru_cache(16)
def _differentiation(count: int) -> Array:
    return chebyshev.chebder(np.eye(count))


class _Chebyshev(_Span):
    """A two-dimensional series, taken at the middle of the whole predictor's frequency range."""

    def __init__(self, words: Mapping[str, list[str]], frequency_mhz: Fraction) -> None:
        start, end = map(_exact, words["TIME_RANGE"])
        low, high = map(_exact, words["FREQ_RANGE"])
        (times,), (frequencies,) = map(int, words["NCOEFF_TIME"]), map(int, words["NCOEFF_FREQ"])
        if not (2 <= times <= MAX_COEFFICIENTS and 1 <= frequencies <= MAX_COEFFICIENTS):
            raise ValueError("its numbers of coefficients are implausible")
        if len(words["COEFFS"]) != times * frequencies or not end > start:
            raise ValueError("it is incomplete")
        self.centre, self.half = (start + end) / 2, (end - start) / 2 * DAY
        self.reach = float(self.half) + 1e-3
        position = float(2 * (frequency_mhz - low) / (high - low) - 1) if high != low else 0.0
        self.across, self.words = _across(position, frequencies), words["COEFFS"]
        self.series = np.array(list(map(float, self.words))).reshape(times, -1) @ self.across
        if not np.isfinite(self.series).all():
            raise ValueError("a coefficient is not finite")
        self.dispersion = _exact(words["DISPERSION_CONSTANT"][0]) / frequency_mhz**2

    def frequency(self, seconds: Array) -> Array:
        half = float(self.half)
        slopes = _differentiation(len(self.series)) @ self.series
        return chebyshev.chebval(seconds / half, slopes) / half

    def phase(self, seconds: Fraction) -> Fraction:
        across = self.across
        constant, linear = (
            sum(_exact(word) * Fraction(share) for word, share in zip(row, across, strict=True))
            for row in (self.words[: len(across)], self.words[len(across) : 2 * len(across)])
        )
        position = seconds / self.half
        rest = chebyshev.chebval(float(position), np.concatenate([[0, 0], self.series[2:]]))
        return Fraction(constant) / 2 + linear * position + Fraction(float(rest)) + self.dispersion


class Predictor:
    """Uses, for each epoch, the nearest span that covers it."""

    def __init__(self, spans: list[_Span]) -> None:
        self._spans = spans
        self._centres = Epochs.from_exact([span.centre for span in spans])

    def _choose(self, epochs: Epochs) -> tuple[Array, Array]:
        chosen, offsets = np.full(len(epochs), -1), np.full(len(epochs), np.inf)
        for index, span in enumerate(self._spans):
            seconds = epochs.since(self._centres[index : index + 1])
            nearer = (np.abs(seconds) <= span.reach) & (np.abs(seconds) < np.abs(offsets))
            chosen[nearer], offsets[nearer] = index, seconds[nearer]
        return chosen, offsets

    def covers(self, epochs: Epochs) -> Array:
        return self._choose(epochs)[0] >= 0

    def _require(self, epochs: Epochs) -> tuple[Array, Array]:
        chosen, offsets = self._choose(epochs)
        if (chosen < 0).any():
            raise JitterError(
                f"its predictor does not cover MJD {epochs.mjd[chosen.argmin()]:.5f}; "
                "install an ephemeris with 'pam -E'"
            )
        return chosen, offsets

    def periods(self, epochs: Epochs) -> Array:
        chosen, offsets = self._require(epochs)
        frequencies = np.empty(len(epochs))
        for index in set(chosen.tolist()):
            frequencies[chosen == index] = self._spans[index].frequency(offsets[chosen == index])
        if not np.all((frequencies > 1e-6) & (frequencies < 1e6)):
            raise JitterError("its predictor gives an impossible period; replace it with 'pam -E'")
        return 1 / frequencies

    def phases(self, epochs: Epochs) -> list[Fraction]:
        spans = [self._spans[index] for index in self._require(epochs)[0]]
        pairs = zip(spans, epochs.exact(), strict=True)
        return [span.phase((mjd - span.centre) * DAY) for span, mjd in pairs]

    def moved_to(self, epochs: Epochs, phases: list[Fraction]) -> Epochs:
        """The instants of `phases`, which lie within a turn or so of `epochs`."""
        for _ in range(2):
            gaps = [goal - now for goal, now in zip(phases, self.phases(epochs), strict=True)]
            epochs = epochs.plus(np.array(gaps, float) * self.periods(epochs))
        return epochs


def fraction_of_turn(phase: Fraction) -> float:
    """What is left of a phase after its whole turns, with the sign of the phase."""
    return float(phase - math.trunc(phase))


def _unreadable(kind: str, error: Exception) -> JitterError:
    cause = f"{error} is missing" if isinstance(error, KeyError) else error
    return JitterError(f"its {kind} is damaged ({cause}); replace it with 'pam -E'")


def _block_from_row(row: Mapping[str, Array]) -> _Polynomial:
    value = {name: float(cells[0]) for name, cells in row.items()}
    if not 1 <= value["NCOEF"] <= len(row["COEFF"]):
        raise ValueError("NCOEF does not match COEFF")
    # tempo prints the reference time to ten decimals; a double does not hold them exactly.
    centre = round(Fraction(value["REF_MJD"]), 10)
    phase = Fraction(value["REF_PHS"]), Fraction(value["REF_F0"])
    coefficients = row["COEFF"][: int(value["NCOEF"])].astype(float)
    return _Polynomial(centre, value["NSPAN"], *phase, coefficients)


def parse_polyco(table: Mapping[str, Array]) -> Predictor | None:
    """The last set of blocks in the table, which is the one that the data were folded with."""
    if not table:
        return None
    try:
        rows = len(table["REF_MJD"])
        count = int(table["NPBLK"][-1][0])
        if not 1 <= count <= rows:
            raise ValueError(f"NPBLK is {count}, with {rows} rows")
        chosen = range(rows - count, rows)
        return Predictor(
            [_block_from_row({n: table[n][i] for n in POLYCO_COLUMNS}) for i in chosen]
        )
    except (KeyError, ValueError, ArithmeticError, IndexError, TypeError, AttributeError) as error:
        raise _unreadable("POLYCO table", error) from None


def parse_t2predict(lines: list[str]) -> Predictor | None:
    segments: list[dict[str, list[str]]] = []
    current: list[str] = []
    for first, *rest in filter(None, map(str.split, lines)):
        if first.upper() == "CHEBYMODEL" and [word.upper() for word in rest] == ["BEGIN"]:
            segments.append({})
        elif segments and first[0].isalpha():
            current = segments[-1].setdefault(first.upper(), [])
            current += rest
        else:  # Long rows of coefficients run on over several lines.
            current += [first, *rest]
    if not any(map(str.strip, lines)):
        return None
    try:
        if not segments:
            raise ValueError("it has no ChebyModel")
        frequency = sum(map(_exact, segments[0]["FREQ_RANGE"]), Fraction(0)) / 2
        return Predictor([_Chebyshev(segment, frequency) for segment in segments])
    except (KeyError, ValueError, ArithmeticError, IndexError) as error:
        raise _unreadable("T2PREDICT table", error) from None


def _blocks_from_text(text: str) -> Iterator[_Polynomial]:
    """Each has a line with its centre, one with its phase and sizes, then its coefficients."""
    lines = filter(str.strip, text.splitlines())
    for line in lines:
        # The pulsar, the date and the time come first, but may be blank.
        precise = re.search(r"\d{5}\.\d{7,}", line)
        centre = _exact(precise[0] if precise else line[10:].split()[2])
        start, spin, _, minutes, count, *_ = next(lines, "").split()
        words: list[str] = []
        while len(words) < int(count) and (more := next(lines, "")):
            words += more.upper().replace("D", "E").split()
        if len(words) != int(count):
            raise ValueError("a block is incomplete")
        coefficients = np.array(words, float)
        yield _Polynomial(centre, float(minutes), _exact(start), _exact(spin), coefficients)


def parse_predictor_text(text: str) -> Predictor | None:
    """As either program writes it. Any other text, or one that is all zeros, is none."""
    with suppress(JitterError, ValueError, ArithmeticError, IndexError):
        if "ChebyModel" in text:
            return parse_t2predict(text.splitlines())
        if re.search("[1-9]", text):
            return Predictor(list(_blocks_from_text(text)))
    return None
