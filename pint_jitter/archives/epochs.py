"""Instants as a whole MJD and seconds into it. A double holds those to 15 ps."""

import datetime
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pint_jitter.common.arrays import Array

_UNIX_MJD = 40587
DAY = 86400


@dataclass(frozen=True)
class Epochs:
    days: Array
    seconds: Array

    def __len__(self) -> int:
        return len(self.days)

    def __getitem__(self, index: Array | slice) -> "Epochs":
        return Epochs(self.days[index], self.seconds[index])

    def plus(self, seconds: Array | float) -> "Epochs":
        # fmod is exact, so an offset of years costs no precision beyond its own.
        rest = np.fmod(seconds, DAY)
        days = self.days + np.rint((seconds - rest) / DAY).astype(np.int64)
        rest = self.seconds + rest
        days += (rest // DAY).astype(np.int64)
        rest %= DAY
        return Epochs(days, rest)

    def since(self, other: "Epochs") -> Array:
        """Seconds from `other` to these."""
        return (self.days - other.days) * float(DAY) + (self.seconds - other.seconds)

    @property
    def mjd(self) -> Array:
        """Good to a microsecond: for plots and trends, never for TOAs."""
        return self.days + self.seconds / DAY

    def exact(self) -> list[Fraction]:
        pairs = zip(self.days.tolist(), self.seconds.tolist(), strict=True)
        return [day + Fraction(seconds) / DAY for day, seconds in pairs]

    @classmethod
    def from_exact(cls, mjds: list[Fraction]) -> "Epochs":
        days = np.array([mjd.numerator // mjd.denominator for mjd in mjds], np.int64)
        seconds = [mjd.numerator % mjd.denominator * DAY / mjd.denominator for mjd in mjds]
        return cls(days, np.array(seconds))


def mjd_of(date: datetime.date) -> float:
    """A time with no zone is in UTC."""
    time = datetime.datetime.fromisoformat(date.isoformat())
    return _UNIX_MJD + time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp() / DAY


def date_of(mjd: float) -> datetime.date:
    return datetime.date(1970, 1, 1) + datetime.timedelta(int(mjd) - _UNIX_MJD)
