"""Arrays to arrays: estimators, training and predictions. Phases are in turns."""

from pint_jitter.core.api import Estimate, measure, posterior, train
from pint_jitter.core.evidence import Training

__all__ = ["Estimate", "Training", "measure", "posterior", "train"]
