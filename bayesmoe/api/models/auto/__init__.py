"""The default model: its terms, and how it chooses the distributions of counts and amounts."""
