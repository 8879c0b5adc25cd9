"""Preprocessing jobs, in the language of psrsh."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.archives.archive import Archive
from pint_jitter.archives.scrunch import (
    dedisperse,
    defaraday,
    scrunch_bins,
    scrunch_frequency,
    scrunch_time,
)
from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import JitterError

_LETTERS = {"tscrunch": "T", "fscrunch": "F", "bscrunch": "B", "pscrunch": "p", "dedisperse": "D"}
_LETTERS["defaraday"] = "R"
# Both keep all four polarisations, which are always timed as Stokes parameters.
_STATES = {"stokes": "Stokes", "coherence": "Coherence"}
_SUMMED_STATES = ("intensity", "ppqq")
_SCRUNCHES = {
    "T": (scrunch_time, "nsub", "sub-integrations"),
    "F": (scrunch_frequency, "nchan", "channels"),
    "B": (scrunch_bins, "nbin", "bins"),
}


@dataclass(frozen=True)
class Job:
    """A job by its letter, or a state by its name.

    A scrunch leaves `size` parts or, if `by_factor`, joins that many.
    """

    letter: str
    size: int = 1
    by_factor: bool = False

    def factor(self, count: int) -> int:
        """How many of so many parts a scrunch joins, or 0 if they are too few."""
        return self.size if self.by_factor else count // self.size

    def __str__(self) -> str:
        if self.letter in _STATES.values():
            return f"state {self.letter}"
        return self.letter + f" {'x' * self.by_factor}{self.size}" * (self.letter in _SCRUNCHES)


def _parse_state(name: str) -> Job:
    if name.lower() in _SUMMED_STATES:
        return Job("p")
    if name.lower() not in _STATES:
        raise JitterError(
            f"the job 'state' takes Stokes, Coherence, PPQQ or Intensity, not {name!r}"
        )
    return Job(_STATES[name.lower()])


def _parse(job: str) -> list[Job]:
    command, *arguments = job.split()
    if command == "state":
        return [_parse_state(" ".join(arguments))]
    letters = _LETTERS.get(command, command)
    if not set(letters) <= set(_LETTERS.values()):
        raise JitterError(
            f"the job {command!r} is not supported; the jobs are {', '.join(_LETTERS)} "
            f"({' '.join(_LETTERS.values())}) and state, so run the others with pam or psrsh first"
        )
    jobs = [Job(letter) for letter in letters]
    if arguments:
        size = re.fullmatch(r"(x?)([0-9]{1,9})", " ".join(arguments))
        if letters[-1] not in _SCRUNCHES:
            raise JitterError(f"the job {job!r} takes no argument")
        if not size or not int(size[2]):
            raise JitterError(f"the job {job!r} needs a size such as 4, or a factor such as x4")
        jobs[-1] = Job(letters[-1], int(size[2]), bool(size[1]))
    if Job("B") in jobs:
        raise JitterError(f"the job {job!r} needs a number of bins, or a factor such as x2")
    return jobs


def parse_jobs(texts: str | Iterable[str]) -> tuple[Job, ...]:
    """Jobs separated by commas. Letters may run together, as in 'pFT'."""
    joined = texts if isinstance(texts, str) else ",".join(texts)
    return tuple(job for text in joined.split(",") if text.strip() for job in _parse(text.strip()))


def indices_after(jobs: Iterable[Job], letter: str, count: int) -> Array:
    """Where each of so many sub-integrations (T) or channels (F) ends up."""
    indices = np.arange(count)
    for job in (job for job in jobs if job.letter == letter):
        indices //= job.factor(indices[-1] + 1) or count
    return indices


def apply_jobs(archive: Archive, jobs: Iterable[Job]) -> Archive:
    for job in jobs:
        if job.letter == "D":
            archive = dedisperse(archive)
        elif job.letter == "p":  # The reader has already summed the polarisations.
            labels = replace(archive.labels, npol="1", state="Intensity")
            archive = replace(archive, labels=labels)
        elif job.letter == "R":
            archive = replace(defaraday(archive), labels=replace(archive.labels, rmc="1"))
        elif job.letter in _SCRUNCHES:
            scrunch, size, things = _SCRUNCHES[job.letter]
            count = getattr(archive, size)
            factor = job.factor(count)
            if not factor:
                cause = f"has {count} {things}, too few to scrunch to {job.size}"
                if job.letter == "B":
                    raise JitterError(cause)
                notes = (f"it {cause}, so as in pat they become one",) * (count > 1)
                archive = replace(archive, notes=archive.notes + notes)
            archive = scrunch(archive, factor or count)
    return archive
