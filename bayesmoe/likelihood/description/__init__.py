"""The immutable description of a model: responses, formulas and priors."""
