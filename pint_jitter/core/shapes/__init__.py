"""Spectra, templates and the shape model."""
