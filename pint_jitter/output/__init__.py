"""Results to tim files, PINT objects, plots and the report."""
