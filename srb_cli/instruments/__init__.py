"""Two-stage least squares: its stages as plain fits, and the tests of its instruments."""
