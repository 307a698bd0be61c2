"""The search for the coefficients with the least residual scale. Begin at `least_scale.py`."""
