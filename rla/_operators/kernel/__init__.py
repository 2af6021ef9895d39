"""Kernel matrices, which are computed a tile at a time and never stored."""
