"""The learners behind ``outcome_model="auto"``. They work on NumPy arrays, and know nothing of estimands."""
