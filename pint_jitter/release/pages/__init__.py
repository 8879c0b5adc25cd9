"""The pages that a release's reviewer reads."""
