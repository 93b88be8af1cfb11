"""What users call: the models, their results, and choosing among them."""
