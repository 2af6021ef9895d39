"""When a search stops, and how much rounding it can bear."""
