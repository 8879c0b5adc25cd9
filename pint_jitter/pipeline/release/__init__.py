"""A whole data release: its file, its plan, its checks and its record."""
