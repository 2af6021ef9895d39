"""Matrices made from others, with no copy."""
