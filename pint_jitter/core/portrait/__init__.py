"""Build a noise-free portrait from the data alone: "Portraits" in docs/method.md."""
