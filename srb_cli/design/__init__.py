"""Batches to blocks: roles, terms, formulas, levels."""
