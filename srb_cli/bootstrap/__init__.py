"""The pool, the fold, the choice of b and the drawing of replicates."""
