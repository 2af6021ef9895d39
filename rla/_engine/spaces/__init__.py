"""What a search knows of a matrix so far."""
