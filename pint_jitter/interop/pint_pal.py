"""Make pint_pal 0.4.1 work with our PINT, and count the shared errors once."""

from functools import cache
from types import SimpleNamespace
from typing import Any

import pint
from astropy import units

from pint_jitter.interop.enterprise import JitterNoise
from pint_jitter.interop.pint import component  # noqa: F401  (It teaches PINT JITSCALE.)
from pint_jitter.interop.pint.gls import in_place_of_pints


@cache
def install() -> None:
    """It gets our fitters, and our signal, so that a noise run's ECORR is what the flags lack."""
    vars(pint).setdefault("ls", units.lsec)  # It imports this unit, which PINT 1.1.8 dropped.
    from pint_pal import noise_utils
    from pint_pal.timingconfiguration import TimingConfiguration

    construct_fitter = TimingConfiguration.construct_fitter

    def with_our_fitter(*arguments: Any, **options: Any) -> Any:
        with in_place_of_pints():
            return construct_fitter(*arguments, **options)

    TimingConfiguration.construct_fitter = with_our_fitter
    stock = noise_utils.models

    def with_shared_errors(pulsar: Any, **options: Any) -> Any:
        if "jiterr" in pulsar.flags:
            other = options.get("extra_sigs")
            options["extra_sigs"] = other + JitterNoise() if other else JitterNoise()
        return stock.model_singlepsr_noise(pulsar, **options)

    noise_utils.models = SimpleNamespace(
        **vars(stock) | {"model_singlepsr_noise": with_shared_errors}
    )
