"""Corrections for estimands that few rows, events or clusters decide."""
