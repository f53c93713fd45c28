"""IPW, CBPS and entropy balancing, for comparison."""
