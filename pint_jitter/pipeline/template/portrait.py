"""A portrait, as users hold it."""

import os
from dataclasses import dataclass, replace

import numpy as np

from pint_jitter.archives.archive import Labels
from pint_jitter.archives.npy import archive_from_array
from pint_jitter.archives.psrfits.writer import write_archive
from pint_jitter.archives.templates.loading import SMOOTH_KEY
from pint_jitter.common.arrays import Array
from pint_jitter.common.version import __version__
from pint_jitter.common.words import first_few
from pint_jitter.core.shapes.template import Template

_MJD = 50000  # PSRFITS needs a date, which means nothing in a template


@dataclass(frozen=True)
class Portrait:
    """A noise-free template that evolves with frequency, as `build_template` returns it.

    `train` and `measure` take it as their template, and use it on any channels in its band.

    Attributes
    ----------
    template : Template
        Its ``profiles`` are (channels, bins) at ``frequencies_mhz``, and ``polarised`` has any Q,
        U and V.
    bandwidth_mhz, period_s : float
        Those of the archives.
    dm : float
        The DM that it gives their median epoch.
    phase_zero, dm_zero : str
        How each zero was chosen.
    degree : int
        That of the polynomials in frequency. It is 0 if the profile shows no evolution.
    files, left_out : tuple of str
        The archives that it was built from, and those that were too faint or too unlike the rest.
    residual_frequencies_mhz, residuals : ndarray
        The mean of the data less the portrait, over its noise: (frequencies, polarisations, bins).
    """

    template: Template
    bandwidth_mhz: float
    period_s: float
    dm: float
    phase_zero: str
    dm_zero: str
    degree: int
    files: tuple[str, ...]
    left_out: tuple[str, ...]
    residual_frequencies_mhz: Array
    residuals: Array

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save it as PSRFITS, which ``pat -P`` reads too.

        Parameters
        ----------
        path : path-like
            The file, which is replaced in one step.
        """
        own = self.template
        archive = replace(
            archive_from_array(own.profiles[:1], own.name),
            labels=Labels(name=own.source, site="@", rcvr="unknown", backend="pint-jitter"),
            centre_mhz=own.centre_mhz,
            bandwidth_mhz=self.bandwidth_mhz,
            dm=self.dm,
            npol=own.npol,
            periods=np.array([self.period_s]),
            frequencies_mhz=own.frequencies_mhz[None],
            weights=own.weights[None],
        )
        cards = {SMOOTH_KEY: f"pint-jitter {__version__}", "NARCHIVE": len(self.files)}
        cards |= {"ZERO_PHS": self.phase_zero, "ZERO_DM": self.dm_zero}
        write_archive(
            path,
            replace(archive, epochs=archive.epochs.plus(_MJD * 86400.0)),
            [own.stokes[None]],
            cards,
        )

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw it and its residuals.

        Parameters
        ----------
        path : path-like
            The PNG file, which is replaced in one step.
        """
        from pint_jitter.output import plots, portrait_plot

        figure = portrait_plot.draw(self.template, self.residual_frequencies_mhz, self.residuals)
        plots.save(figure, path)

    def summary(self) -> str:
        """Describe it, as ``pint-jitter template`` does.

        Returns
        -------
        str
            Its size, its zeros, how well it fits, and the archives that were left out.
        """
        own, given = self.template, len(self.files) + len(self.left_out)
        low, high = own.centre_mhz + abs(self.bandwidth_mhz) * np.array([-0.5, 0.5])
        stokes = "I, Q, U and V" if own.npol > 1 else "total intensity"
        facts = {
            "Band": f"{low:.0f} to {high:.0f} MHz in {own.nchan} channel{'s' * (own.nchan > 1)}",
            "Profiles": f"{own.nbin} bins of {stokes}",
            "Evolution": f"polynomials of degree {self.degree}" if self.degree else "none was seen",
            "Residuals": f"{self.residuals.std():.2f} times the noise",
            "Zero of phase": self.phase_zero,
            "Zero of DM": f"{self.dm_zero} ({self.dm:.6f})",
        }
        if self.left_out:
            facts["Left out"] = f"{first_few(self.left_out)}: too faint, or unlike the rest"
        used = f"{len(self.files)} of {given} archive{'s' * (given > 1)}"
        title = f"Template of {own.source or 'an unnamed pulsar'}, from {used}"
        return "\n".join([title, *(f"  {name + ':':15} {fact}" for name, fact in facts.items())])
