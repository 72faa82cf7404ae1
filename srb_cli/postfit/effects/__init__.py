"""Average slopes, contrasts and standardized means."""
