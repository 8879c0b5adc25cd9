"""Import this before pint_pal, which then fits, averages and samples with the shared errors."""

from pint_jitter.interop.pint_pal import install

install()
