"""Build a template from archives."""
