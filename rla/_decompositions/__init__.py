"""One decomposition in each file, beside its result."""
