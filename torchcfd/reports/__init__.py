"""Balance tables, printed summaries and plots."""
