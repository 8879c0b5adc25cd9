"""Fits of timing residuals, whose errors are correlated. They are in any one unit of time."""
