"""Finding the mode of the posterior."""
