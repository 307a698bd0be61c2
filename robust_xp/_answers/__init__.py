"""What is asked of a finished fit and its formula. It is computed on the host, with labels."""
