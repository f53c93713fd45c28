"""A user's table in, numbers out: columns, groups and encoding."""
