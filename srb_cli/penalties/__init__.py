"""Penalized fits: smooths, random intercepts, ridge, lasso and elastic net.

A pass over the rows gives the information F and the score. All else happens on those, between the passes. Every penalty
here is diagonal in the parameters, so a quadratic one, S, is held as a vector.
"""
