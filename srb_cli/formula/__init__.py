"""Text to terms, expressions and conditions."""
