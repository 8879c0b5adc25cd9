"""Arrays to arrays: estimators, training and predictions. Phases are in turns."""

from pint_jitter.core.evidence import Training
from pint_jitter.core.timing.arrays import Estimate, measure, posterior
from pint_jitter.core.training.arrays import train

__all__ = ["Estimate", "Training", "measure", "posterior", "train"]
