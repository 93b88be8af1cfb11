"""The log-likelihood, its gradient and its information."""
