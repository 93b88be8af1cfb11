"""Formulas: how a column becomes cells, the kinds of term, and their priors."""
