"""Models of the outcome: one Gaussian process for all groups."""
