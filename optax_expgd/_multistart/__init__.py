"""A search for the best minimum, by many runs of any solver."""
