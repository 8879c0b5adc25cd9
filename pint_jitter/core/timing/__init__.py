"""The estimators of the shift, and their errors. Nothing here imports training."""
