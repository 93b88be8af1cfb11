"""Drawing tables of numbers. Nothing here knows of a model."""
