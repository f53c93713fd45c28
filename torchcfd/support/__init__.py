"""Utilities that every other package uses, and that know nothing of causal inference."""
