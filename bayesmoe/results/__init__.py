"""Fits and posteriors, which delegate to the layers below; their storage and their report."""
