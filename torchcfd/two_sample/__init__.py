"""Are two samples from one distribution? A permutation test, and what it says about the difference."""

from torchcfd.two_sample.door import two_sample_test
from torchcfd.two_sample.result import TwoSampleTest

__all__ = ["TwoSampleTest", "two_sample_test"]
