"""A table's columns, checked and typed."""
