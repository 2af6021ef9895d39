"""Range finding: test matrices, power and Krylov schemes, and the choice between them."""
