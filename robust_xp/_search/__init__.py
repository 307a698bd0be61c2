"""The search for the coefficients whose residuals have the least scale. Begin at `least_scale.py`."""
