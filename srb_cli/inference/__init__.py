"""From an estimand to its standard error, degrees of freedom and interval; roots and tests."""
