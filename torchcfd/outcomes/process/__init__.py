"""The Gaussian process: its prior, how that is learned, and its posterior."""
