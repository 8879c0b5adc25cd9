"""Estimators with a fixed template, as pat's, and their errors."""
