"""Regression, discriminant and canonical analysis."""
