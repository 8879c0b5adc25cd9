"""The JitterModel, its file and its summary."""
