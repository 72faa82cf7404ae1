"""Delimited text: encodings, dialects, headers, and cells to typed values."""
