"""Replicates to answers: roots, intervals, tests, predictions."""
