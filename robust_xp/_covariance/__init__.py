"""The covariances of the coefficients, and the checks of their errors. Begin at `covariance.py`."""
