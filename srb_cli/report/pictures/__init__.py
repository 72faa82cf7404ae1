"""How each result is drawn."""
