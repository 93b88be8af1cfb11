"""A table of relativities that stands alone: it needs only NumPy and pandas."""
