"""`ReweightedLoss`: what its rows are compared on, the running class shares, and the module."""
