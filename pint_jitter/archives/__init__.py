"""Files to observations: readers, predictors, epochs, scrunching and templates."""
