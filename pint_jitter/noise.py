"""Import this before PINT reads a par file, and the line ``JITSCALE 1`` adds JitterNoise."""

from pint_jitter.interop.pint.component import JitterNoise
from pint_jitter.interop.pint.gls import DownhillGLSFitter, GLSFitter
from pint_jitter.interop.pint.residuals import Residuals

__all__ = ["DownhillGLSFitter", "GLSFitter", "JitterNoise", "Residuals"]
