"""From what a user holds to an operator and its labels, or to a clear error."""
