"""Templates from archives, arrays and text."""
