"""A result to a table, JSON, CSV or a picture."""
