"""Results to tim files, tables, plots and the report."""
