"""Predictions for rows, and their totals."""
