"""Import this before PINT reads a par file, and the line ``JITSCALE 1`` adds JitterNoise."""

from pint_jitter.interop.pint.component import JitterNoise

__all__ = ["JitterNoise"]
