"""The errors that corrected TOAs share, as a signal for enterprise. It needs that extra."""

from pint_jitter.interop.enterprise import JitterNoise

__all__ = ["JitterNoise"]
