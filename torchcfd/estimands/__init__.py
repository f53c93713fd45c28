"""What is estimated: one file for each estimand."""
