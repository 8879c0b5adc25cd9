"""Write simulated PSRFITS archives, with their template and a timing model for PINT."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from pint_jitter.archives.archive import Archive, Labels
from pint_jitter.archives.epochs import DAY, Epochs
from pint_jitter.archives.npy import archive_from_array
from pint_jitter.archives.psrfits.writer import write_archive
from pint_jitter.common.arrays import Array
from pint_jitter.common.atomic import make_folder, write_text
from pint_jitter.simulation.pulses import (
    draw_profiles,
    frequencies_mhz,
    plan_archive,
    portrait,
    template,
)
from pint_jitter.simulation.recipe import Recipe


@dataclass(frozen=True)
class SimulatedFiles:
    """What `simulate_archives` returns."""

    archives: list[Path]
    template: Path
    par: Path
    shifts: Array

    @property
    def portrait(self) -> Path:
        return self.template.with_name(f"{self.template.stem}_portrait.fits")


def _to_archive(recipe: Recipe, turns: Array) -> Archive:
    """At the default site, the barycentre, PINT needs no clock files or ephemeris."""
    period = Fraction(str(recipe.period_s))
    count = len(turns)
    return replace(
        archive_from_array(np.broadcast_to(0.0, (count, recipe.bins)), recipe.name),
        labels=Labels(name=recipe.name, site=recipe.site, rcvr=recipe.receiver, backend="PJ"),
        centre_mhz=float(recipe.frequency_mhz),
        bandwidth_mhz=float(recipe.bandwidth_mhz),
        dm=float(recipe.dm),
        dedispersed=False,
        npol=recipe.polarisations,
        rm=float(recipe.rm),
        epochs=Epochs.from_exact([recipe.start_mjd + n * period / DAY for n in turns.tolist()]),
        periods=np.full(count, recipe.period_s),
        durations=np.full(count, recipe.pulses * recipe.period_s),
        frequencies_mhz=np.broadcast_to(frequencies_mhz(recipe), (count, recipe.channels)),
        weights=np.ones((count, recipe.channels)),
    )


def timing_model(recipe: Recipe) -> str:
    """A par file with the true spin and DM. The signal's amplitudes are free, and start at 0."""
    spin = 1 / Fraction(str(recipe.period_s))
    lines = [
        f"PSR {recipe.name}",
        f"F0 {spin // 1}.{round(spin % 1 * 10**22):022d} 1",
        f"PEPOCH {recipe.start_mjd}",
        f"DM {recipe.dm} {int(recipe.channels > 1)}",
        "EPHEM builtin",
        "CLOCK TT(TAI)",
        "UNITS TDB",
    ]
    if recipe.signal_us:
        lines += [f"WXEPOCH {recipe.start_mjd}", f"WXFREQ_0001 {1 / recipe.signal_period_days!r}"]
        lines += ["WXSIN_0001 0 1", "WXCOS_0001 0 1"]
    return "\n".join(lines) + "\n"


def simulate_archives(
    recipe: Recipe, folder: str | os.PathLike[str], *, progress: Callable[[], object] | None = None
) -> SimulatedFiles:
    """Write a recipe's PSRFITS archives, with their template and a par file.

    Parameters
    ----------
    recipe : Recipe
        The pulsar and its observations.
    folder : path-like
        Receives ``NAME_0000.ar`` and on, ``NAME.std``, ``NAME.par`` and ``NAME_truth.txt``.
        With several channels, the true portrait is ``NAME_portrait.fits``.
    progress : callable, optional
        Called with no arguments after each archive.

    Returns
    -------
    SimulatedFiles
        It has the paths ``archives``, ``template``, ``portrait`` and ``par``, and the true
        ``shifts`` (archives, subints) in turns, without dispersion.
    """
    place = make_folder(folder)
    archives, shifts = [], []
    for index in range(recipe.archives):
        truth, rng = plan_archive(recipe, index)
        archives.append(place / f"{recipe.name}_{index:04d}.ar")
        drawn = draw_profiles(recipe, truth, rng)
        write_archive(archives[-1], _to_archive(recipe, truth.turns), drawn)
        shifts.append(truth.shifts)
        if progress:
            progress()
    others = place / f"{recipe.name}.std", place / f"{recipe.name}.par"
    files = SimulatedFiles(archives, *others, np.array(shifts))
    single = _to_archive(replace(recipe, channels=1, jitter_bands=1), np.zeros(1, int))
    write_archive(files.template, replace(single, dedispersed=True), [template(recipe)[None, None]])
    if recipe.channels > 1:
        whole = replace(_to_archive(recipe, np.zeros(1, int)), dedispersed=True)
        profiles = portrait(recipe, frequencies_mhz(recipe) / recipe.frequency_mhz)
        write_archive(files.portrait, whole, [profiles[None]])
    write_text(files.par, timing_model(recipe))
    rows = (
        f"{archive.name} {subint} {shift!r}\n"
        for archive, row in zip(archives, shifts, strict=True)
        for subint, shift in enumerate(row.tolist())
    )
    write_text(place / f"{recipe.name}_truth.txt", "# archive subint shift_turns\n" + "".join(rows))
    return files
