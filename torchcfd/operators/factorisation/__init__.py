"""Low-rank factors of a Gram matrix and sparse inverses of what they leave, for preconditioning."""
