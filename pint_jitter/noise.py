"""Import this before PINT reads a par file, and the line ``JITSCALE 1`` adds JitterNoise."""

from pint_jitter.output.pint.noise import JitterNoise

__all__ = ["JitterNoise"]
