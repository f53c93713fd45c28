"""``outcome_model="auto"``: the Gaussian process and the learners, weighed by their errors out of fold."""
