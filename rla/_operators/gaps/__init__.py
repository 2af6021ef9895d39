"""Matrices with missing entries."""
