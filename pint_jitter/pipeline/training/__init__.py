"""From archives to a model: what is taken from one, and how many make a model."""
