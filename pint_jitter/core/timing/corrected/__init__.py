"""Estimators with a model of the pulse's changing shape, and their errors."""
