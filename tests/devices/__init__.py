"""GPU code paths, run on imitations. Nothing here measures a GPU's speed or rounding."""
