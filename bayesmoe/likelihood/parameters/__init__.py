"""The vector θ: where each parameter sits in it, and its prior."""
