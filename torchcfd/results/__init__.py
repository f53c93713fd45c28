"""What an analysis returns, and what can be computed from that alone."""
