"""The hand-over to PINT: TOAs, noise and fits."""
