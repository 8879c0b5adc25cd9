"""Results to tim files, model files, plots and PINT objects."""
