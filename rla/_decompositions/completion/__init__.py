"""Low-rank fits to the observed entries of a matrix with gaps."""
