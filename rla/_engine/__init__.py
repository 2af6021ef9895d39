"""Finding a leading subspace: start, iterate, stop, finish. `search` has the whole of it."""
