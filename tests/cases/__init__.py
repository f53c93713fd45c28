"""Tables and samples that the tests of several rooms share."""
