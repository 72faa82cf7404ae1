"""The comparison of RB with SRB, and the paper's simulation."""
