"""Models of the outcome given the covariates and the treatment: one file for each."""
