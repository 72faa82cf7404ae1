"""A log-link model as a base rate and tables of relativities."""
