"""Fixed effects that are fitted and not reported. Nothing here is square in their levels."""
