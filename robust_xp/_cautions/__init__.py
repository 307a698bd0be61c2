"""What a fit warns of: for each kind, a condition and its words."""
