"""Links, families, IRLS, rank and separation."""
