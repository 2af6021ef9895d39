"""How many components stand above the noise."""
