"""From a table to weights, diagnostics and effects."""
