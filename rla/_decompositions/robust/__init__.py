"""Robust PCA: a low-rank part and sparse outliers."""
