"""The linear solves and the search again, for a problem in which some moments must lie in a range."""
