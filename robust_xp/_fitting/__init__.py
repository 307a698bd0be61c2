"""A whole fit as one function of arrays: prepare, estimate, and find the covariance."""
