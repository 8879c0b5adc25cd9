"""Sort archives into runs of sub-integrations, and read those: for training and for templates."""
