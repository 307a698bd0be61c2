"""The estimators, each as one function of arrays."""
