"""A model's tree of parts with their parameters: one set of them, or many draws."""
