"""Build a noise-free portrait from the data alone: "Method" in docs/portraits.md."""
