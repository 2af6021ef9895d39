"""What a matrix is to an algorithm. Each kind of matrix is one file."""
