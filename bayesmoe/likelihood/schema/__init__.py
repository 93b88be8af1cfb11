"""What a model learns from its data before any fitting, and how it then reads rows."""
