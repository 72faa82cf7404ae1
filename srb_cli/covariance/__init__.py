"""Covariances of the estimates, as sandwiches: the inverse information is the bread, and the scores give the meat.

`bread.py` has the bread and the pass that gives each row its leverage. An estimator is a function from such rows to a
summary that adds up, as in `robust.py`. The split follows R's sandwich (Zeileis, 2006).
"""
