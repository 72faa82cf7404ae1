"""How well a model predicts a table's responses."""
