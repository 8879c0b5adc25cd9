"""The demo, predictions, comparisons and the paper's figures."""
