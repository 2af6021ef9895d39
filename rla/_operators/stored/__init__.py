"""Matrices that are read afresh in every pass: files and Dask arrays."""
