"""Checks that give warnings and notes."""
