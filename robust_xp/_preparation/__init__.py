"""From the rows as given to whitened blocks and a sample."""
