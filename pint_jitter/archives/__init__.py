"""Files to observations: formats, predictors, epochs, scrunching and templates."""
