"""The rows of one analysis as tensors, and how they reach a weighting method."""
