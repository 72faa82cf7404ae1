"""A saved model applied to rows: the model file, effects, predictions and validation."""
