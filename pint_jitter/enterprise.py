"""The errors that corrected TOAs share, as a signal for enterprise. It needs that extra."""

from pint_jitter.output.enterprise import JitterNoise

__all__ = ["JitterNoise"]
