"""A fit as a PyMC model, and PyMC's draws as ours."""
