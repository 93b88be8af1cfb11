"""A model with its parameters: making, checking, summarising and saving it."""
