"""The covariances of the coefficients, and the checks of their standard errors."""
