"""Finding the mode of the posterior, and drawing from it."""
