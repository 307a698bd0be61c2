"""The arguments of the public functions, checked and turned into settings."""
