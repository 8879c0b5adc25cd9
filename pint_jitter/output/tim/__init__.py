"""Tim files: their lines, flags and site codes."""
