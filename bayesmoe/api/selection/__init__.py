"""Choosing between models: comparison, searches, cross-validation, scores and tests."""
