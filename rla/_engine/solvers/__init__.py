"""What the decompositions ask of the engine."""
