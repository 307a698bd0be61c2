"""M, S and MM, each as one function of arrays."""
