"""A release's fits to its TOAs, and the par files that hold them."""
