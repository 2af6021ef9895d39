"""The SVD and its relatives: QB, eigenpairs, interpolative decompositions and streams."""
