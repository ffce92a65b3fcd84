"""Finding the cases of a suite whose scores mislead."""
