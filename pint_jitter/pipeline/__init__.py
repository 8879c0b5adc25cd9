"""Joins archives, core and output, and runs files in parallel."""
